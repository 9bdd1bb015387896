package judge

import (
	"fmt"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/statement"
	"github.com/receiptlog/receiptlog/api/statement/delegation"
)

// Log is what a ruling needs beyond the chain. A monitor answers from its index, and a bundle from its proofs.
type Log interface {
	// TimeOf returns the log's time for an index, or zero while no stamp covers it.
	TimeOf(index uint64) time.Time
	// OrderAgainst returns the revocation that put a statement or a key into the revoked set, or nil.
	OrderAgainst(subject api.Identity) *Order
}

// Order is a logged revocation that has reached something.
type Order struct {
	statement.Verified
	Index uint64
	// Inherited reports that it named a delegation further up.
	Inherited bool
}

// ownOrder returns the first revocation of the statement or of its signer's key.
func (s *Statement) ownOrder(log Log) *Order {
	return earlier(log.OrderAgainst(s.Identity()), s.keyOrder(log))
}

func (s *Statement) keyOrder(log Log) *Order {
	return log.OrderAgainst(api.Identity{SignerKeyHash: s.Identity().SignerKeyHash})
}

func earlier(a, b *Order) *Order {
	if a == nil || b != nil && b.Index < a.Index {
		return b
	}
	return a
}

// order returns the first revocation that ended the delegation. The set holds
// cascades already. It does not hold what hangs from a revoked key, or what
// was issued under a delegation that had been revoked without a cascade.
func (l *Link) order(log Log) (first *Order, unstamped bool) {
	first = l.ownOrder(log)
	for ; l.Above != nil; l = l.Above {
		above := l.Above.keyOrder(log)
		if order := log.OrderAgainst(l.Above.Identity()); order != nil {
			switch l.sequence(log, order) {
			case after:
				above = earlier(above, order)
			case undated:
				unstamped = true
			}
		}
		if earlier(first, above) != first {
			first = &Order{Verified: above.Verified, Index: above.Index, Inherited: true}
		}
	}
	return first, unstamped
}

// sequence is how a statement stands to a revocation.
type sequence int

const (
	before sequence = iota
	after
	// claimedBefore is a late statement that follows the revocation in the log, but is dated before it.
	claimedBefore
	// undated is one that follows it, and is not yet known to be late or not.
	undated
)

func (s *Statement) sequence(log Log, order *Order) sequence {
	if s.First < order.Index {
		return before
	}
	logged, revoked := log.TimeOf(s.First), log.TimeOf(order.Index)
	if !order.Time.IsZero() && order.Time.Before(revoked) {
		revoked = order.Time
	}
	switch {
	case logged.IsZero():
		return undated
	case s.late(logged) && !s.Time.After(revoked):
		return claimedBefore
	}
	return after
}

func (s *Statement) late(logged time.Time) bool {
	return !s.Time.IsZero() && logged.After(s.Time.Add(LateAfter))
}

// checkRevocation holds a use of a delegation against its revocation.
func (r *Ruling) checkRevocation(log Log, use *Statement, used *Link) {
	order, unstamped := used.order(log)
	if r.Unstamped = unstamped; order == nil {
		return
	}
	report := func(list *[]api.Check, format string) {
		revoked := checks(used.Chain.InForce(use.Time, delegation.Revoked).Violations)[0]
		revoked.Detail = fmt.Sprintf(format, order.Index)
		*list = append(*list, revoked)
	}
	switch use.sequence(log, order) {
	case after:
		report(&r.Findings, "It was logged after entry %d had revoked the delegation that it uses.")
	case claimedBefore:
		report(&r.Undecided, "It was logged late, after the revocation in entry %d. That it came first is only its signer's word.")
	case undated:
		r.Unstamped = true
		report(&r.Undecided, "It follows the revocation in entry %d, and no stamp says yet whether it is uploaded history.")
	}
}
