package index

import (
	"context"
	"errors"
)

// Check reads every row, and so tests the checksum of every block that holds one.
func (db *DB) Check(ctx context.Context) error {
	rows, err := db.pebble.NewIter(nil)
	if err != nil {
		return db.explain(err)
	}
	for more := rows.First(); more && err == nil && ctx.Err() == nil; more = rows.Next() {
		_, err = rows.ValueAndErr()
	}
	if err = errors.Join(err, rows.Close()); err != nil {
		return db.explain(err)
	}
	return ctx.Err()
}
