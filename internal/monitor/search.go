package monitor

import (
	"github.com/go-chi/chi/v5"

	"github.com/receiptlog/receiptlog/internal/index"
	"github.com/receiptlog/receiptlog/internal/ledger"
)

func (m *Monitor) recordSearch(*index.Tx, ledger.Outcome) error { return nil }

func (m *Monitor) searchRoutes(chi.Router) {}
