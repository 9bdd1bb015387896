// Package monitor follows one log, verifies everything in it, and serves the
// log's revocations to gateways. It trusts only its trust file, so someone
// other than the log's operator can run it.
//
// Call [Open], then [Monitor.Run] in a goroutine, and serve [Monitor.Handler].
// [Monitor.Once] replaces the last two for a single check, as from cron.
//
// # Following the log
//
// Over and over, the monitor:
//
//  1. fetches a heartbeat, which is a tree head that the log signed together
//     with the current time;
//  2. copies the new leaves into its mirror, which checks that they give the
//     signed root;
//  3. replays them through the same ledger code that logd runs, which updates
//     the revoked set, the search index and the findings;
//  4. signs and publishes a new head of the revoked set.
//
// The first two steps mostly wait for the log and the disk, and the last two mostly
// compute. Each pair has its own goroutine, so that neither waits for the other. If
// the replay is stuck, as at rules that this release does not know, the copying goes
// on, and still finds a fork.
//
// It also checks the checkpoints and anchors that others send it (gossip), and
// cosigns checkpoints as a witness.
//
// # States
//
// The state is ok while the monitor has caught up with a recent heartbeat, and
// stale otherwise. It is misbehaving once the monitor has evidence that the log
// signed two inconsistent trees, or gave an entry the wrong time. From then on
// the monitor stops following the log, and keeps serving what it has verified.
//
// # Data directory
//
//	monitor.key   the key that signs revocation heads, statuses and bundles
//	witness.json  the cosigning key, and the last tree head that it cosigned
//	trust.json    the log's trust file, with both public keys added
//	mirror/       the log's tiles and leaves, up to a signed checkpoint
//	heartbeat     the last heartbeat that was published
//	pending/      checkpoints and anchors that cannot be checked yet
//	evidence/     proof that the log misbehaved
//	index/        tables derived from the mirror, rebuilt if they are deleted
package monitor
