package shared

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/go-sql-driver/mysql"
	"golang.org/x/mod/sumdb/note"
)

// noSuchTable is MySQL's error number for a table that does not exist.
const noSuchTable = 1146

// ErrUnbound reports a database that [Stores.Bind] has given to no log.
var ErrUnbound = errors.New("the database holds no log")

// Progress says how many leaves have passed each of Tessera's steps.
type Progress struct {
	Sequenced, Integrated, Published uint64
}

// Progress reads Tessera's tables.
func (s *Stores) Progress(ctx context.Context) (Progress, error) {
	var p Progress
	err := s.db.QueryRowContext(ctx, `SELECT s.next, i.seq, COALESCE(p.size, 0)
		FROM SeqCoord s JOIN IntCoord i USING (id) JOIN PubCoord p USING (id)`).Scan(&p.Sequenced, &p.Integrated, &p.Published)
	if err != nil {
		return Progress{}, fmt.Errorf("read the database: %w", err)
	}
	return p, nil
}

// SequenceFrom makes size the next index that Tessera assigns, unless it has
// assigned any. Its migration leaves that at 0, and then pushes back every leaf.
func (s *Stores) SequenceFrom(ctx context.Context, size uint64) error {
	if _, err := s.db.ExecContext(ctx, `UPDATE SeqCoord SET next = ? WHERE id = 0 AND next = 0`, size); err != nil {
		return fmt.Errorf("set the next index in the database: %w", err)
	}
	return nil
}

// Bind gives the database to one key and one place in a bucket, for good.
// Tessera's tables say neither, so a wrong DSN would mix two logs.
func (s *Stores) Bind(ctx context.Context, key note.Signer) error {
	_, err := s.db.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS Receiptlog (id INT UNSIGNED NOT NULL PRIMARY KEY, binding BLOB NOT NULL)`)
	if err == nil {
		_, err = s.db.ExecContext(ctx, `INSERT IGNORE INTO Receiptlog (id, binding) VALUES (0, ?)`, s.binding(key))
	}
	if err != nil {
		return fmt.Errorf("write the database: %w", err)
	}
	return s.CheckBinding(ctx, key)
}

// CheckBinding fails unless the database is bound to this key and this place.
func (s *Stores) CheckBinding(ctx context.Context, key note.Signer) error {
	var bound string
	err := s.db.QueryRowContext(ctx, `SELECT binding FROM Receiptlog WHERE id = 0`).Scan(&bound)
	switch {
	case errors.Is(err, sql.ErrNoRows), errors.Is(err, &mysql.MySQLError{Number: noSuchTable}):
		return ErrUnbound
	case err != nil:
		return fmt.Errorf("read the database: %w", err)
	case bound != s.binding(key):
		return fmt.Errorf("the database belongs to %q, not to %q; give each log a database of its own", bound, s.binding(key))
	}
	return nil
}

func (s *Stores) binding(key note.Signer) string {
	return fmt.Sprintf("receiptlog.database v1 %s+%08x %s", key.Name(), key.KeyHash(), s.config.Location())
}
