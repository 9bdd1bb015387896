package api

import "time"

// MonitorState is a monitor's verdict on its log.
type MonitorState string

// The states of a monitor. Only MonitorMisbehaving outlasts its cause.
const (
	MonitorOK MonitorState = "ok"
	// MonitorStale means that the monitor cannot vouch for the log's present
	// state. It accuses nobody: the network may be at fault.
	MonitorStale MonitorState = "stale"
	// MonitorMisbehaving means that the monitor holds [Evidence] against the log.
	MonitorMisbehaving MonitorState = "misbehaving"
)

// MonitorStatus is where a monitor stands. It is not signed.
type MonitorStatus struct {
	Origin string       `json:"origin"`
	State  MonitorState `json:"state"`
	// Reason says why the state is not ok.
	Reason string `json:"reason,omitempty"`
	// Size is how many leaves the monitor has verified, and LogSize the
	// largest size that it has seen the log sign.
	Size    uint64 `json:"size"`
	LogSize uint64 `json:"log_size"`
	// Time is that of the heartbeat in the monitor's revocation head.
	Time time.Time `json:"time,omitzero"`
	// Evidence names the monitor's files of evidence.
	Evidence []string `json:"evidence,omitempty"`
}

// FindingCode names a kind of [Finding]. Codes are stable; the text beside them is not.
type FindingCode string

// Findings about the log itself.
const (
	FindingFork          FindingCode = "fork"
	FindingWrongTime     FindingCode = "wrong_time"
	FindingDamagedLeaf   FindingCode = "damaged_leaf"
	FindingInvalidLeaf   FindingCode = "invalid_leaf"
	FindingVoidLeaf      FindingCode = "void_leaf"
	FindingTimeBackwards FindingCode = "time_backwards"
	FindingClockSkew     FindingCode = "clock_skew"
)

// Finding is something in the log that a person should look at.
type Finding struct {
	// Number counts this monitor's findings from 1, in the order of raising.
	Number uint64      `json:"number"`
	Code   FindingCode `json:"code"`
	// Index is that of the leaf concerned, and ID its id, if it has one.
	Index uint64 `json:"index"`
	ID    string `json:"id"`
	// Detail is a sentence.
	Detail string `json:"detail"`
}

// Findings is a page of findings.
type Findings struct {
	// Size is how much of the log the answer covers.
	Size     uint64    `json:"size"`
	Findings []Finding `json:"findings"`
	// Next, if set, is the "from" parameter that gets the next page.
	Next uint64 `json:"next,omitzero"`
}

// GossipResult says what a monitor made of a checkpoint or an anchor.
type GossipResult string

// The results of gossip, which go with the statuses 200, 202 and 409.
const (
	GossipConsistent GossipResult = "consistent"
	// GossipPending means that the monitor has kept it, to check once it has caught up.
	GossipPending  GossipResult = "pending"
	GossipConflict GossipResult = "conflict"
)

// GossipAnswer is a monitor's answer to gossip.
type GossipAnswer struct {
	Result GossipResult `json:"result"`
	// Evidence comes with a conflict.
	Evidence *Evidence `json:"evidence,omitempty"`
}

// WebhookFormat names the format and the version of a [WebhookEvent].
const WebhookFormat = "receiptlog.webhook v1"

// WebhookEvent is what a monitor posts to its webhook. A finding may come more than once.
type WebhookEvent struct {
	Format string `json:"format"`
	// Text is a summary, under the name that chat services look for.
	Text     string        `json:"text"`
	Status   MonitorStatus `json:"status"`
	Findings []Finding     `json:"findings"`
}
