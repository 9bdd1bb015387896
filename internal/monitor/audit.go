package monitor

import (
	"github.com/go-chi/chi/v5"

	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

func (m *Monitor) recordAudit(*index.Tx, ledger.Outcome) error { return nil }

func (m *Monitor) auditRoutes(chi.Router) {}
