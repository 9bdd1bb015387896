package api

import "time"

// Findings about delegations and actions. docs/audit.md explains each.
const (
	FindingScopeExpansion      FindingCode = "scope_expansion"
	FindingBudgetExpansion     FindingCode = "budget_expansion"
	FindingSLORelaxation       FindingCode = "slo_relaxation"
	FindingDepthExceeded       FindingCode = "depth_exceeded"
	FindingPolicyMismatch      FindingCode = "policy_mismatch"
	FindingOutOfScope          FindingCode = "out_of_scope"
	FindingExpired             FindingCode = "expired"
	FindingUsedAfterRevocation FindingCode = "used_after_revocation"
	FindingBrokenChain         FindingCode = "broken_chain"
	FindingIDReused            FindingCode = "id_reused"
	FindingCommitmentReused    FindingCode = "commitment_reused"
)

// Verdict answers the question "was that allowed?".
type Verdict string

// The verdicts. Only VerdictViolation accuses anyone.
const (
	// VerdictAuthorized means that every check was decided, and none failed.
	VerdictAuthorized Verdict = "authorized"
	// VerdictDenied is that of an action that was refused, and so never took place.
	VerdictDenied Verdict = "denied"
	// VerdictUndecided means that no check failed, but the log cannot settle them all.
	VerdictUndecided Verdict = "undecided"
	VerdictViolation Verdict = "violation"
)

// Mark is something to know about a statement that is no finding.
type Mark string

// The marks.
const (
	// MarkUnresolved means that a delegation above it has not been logged.
	MarkUnresolved Mark = "unresolved"
	// MarkLate means that it was logged long after its own date.
	MarkLate Mark = "late"
	// MarkMerelyCites means that nothing proves its link to its parent. Neither
	// it nor what lies below it counts against that parent.
	MarkMerelyCites Mark = "merely_cites"
)

// Story is the tree of delegations round one delegation or action. It is not signed.
type Story struct {
	// Size is how much of the log the answer covers.
	Size uint64 `json:"size"`
	// Subject is the index of the node that was asked about.
	Subject uint64 `json:"subject"`
	// Verdict covers the subject, the chain above it, and all that is proven to lie below it.
	Verdict Verdict `json:"verdict"`
	// Summary gives the ground for the verdict in a sentence.
	Summary string `json:"summary"`
	// Nodes is the tree, depth first, with siblings in the order of the log. It
	// holds the chain down to the subject, and what lies below the subject. Of a
	// large tree it holds a part, and offences come before all else.
	Nodes []StoryNode `json:"nodes"`
	// Namesakes are the indexes of some other statements that have the id asked for.
	Namesakes []uint64 `json:"namesakes,omitempty"`
}

// StoryNode is a delegation or an action. Its texts are the signer's: escape them.
type StoryNode struct {
	Index uint64 `json:"index"`
	Kind  Kind   `json:"kind"`
	ID    string `json:"id"`
	// Action is false for a delegation.
	Action bool `json:"action,omitzero"`
	// Parent is the index of the node above, and Depth counts the nodes above. Both are zero at the top.
	Parent uint64 `json:"parent,omitzero"`
	Depth  int    `json:"depth"`
	// Summary says in one line who granted or did what.
	Summary string `json:"summary"`

	// Signer is the signer's name, or in DRP its key hash.
	Signer        string   `json:"signer"`
	SignerKeyHash Hash     `json:"signer_key_hash"`
	Issuers       []string `json:"issuers,omitempty"`
	// Agent is the one that is delegated to, or that acts.
	Agent string `json:"agent,omitempty"`
	// Capabilities are those granted or used.
	Capabilities []string `json:"capabilities,omitempty"`
	// Reason is the one given for a denial.
	Reason string `json:"reason,omitempty"`
	// NotAfter is when a delegation ends.
	NotAfter time.Time `json:"not_after,omitzero"`
	// Dated is the signer's own word for when. Time is the log's, once a stamp covers the leaf.
	Dated time.Time `json:"dated,omitzero"`
	Time  time.Time `json:"time,omitzero"`

	// Verdict is that of this statement alone.
	Verdict Verdict `json:"verdict"`
	Marks   []Mark  `json:"marks,omitempty"`
	// Findings are the checks that failed, and Undecided those that cannot be settled.
	Findings  []Check `json:"findings,omitempty"`
	Undecided []Check `json:"undecided,omitempty"`
	// Revocation is set if a delegation no longer authorizes anything, or an action's record was revoked.
	Revocation *StoryRevocation `json:"revocation,omitempty"`

	// Below counts all that lies directly below a delegation, and Omitted how many of those the story leaves out.
	Below   Tally  `json:"below,omitzero"`
	Omitted uint64 `json:"omitted,omitzero"`
}

// Check is one check that a statement did not pass.
type Check struct {
	Code FindingCode `json:"code"`
	// Reason is the format's own code for it, if it has one.
	Reason string `json:"reason,omitempty"`
	// Detail is a sentence.
	Detail string `json:"detail"`
}

// StoryRevocation is the statement that revoked a node.
type StoryRevocation struct {
	Index         uint64 `json:"index"`
	SignerKeyHash Hash   `json:"signer_key_hash"`
	Reason        string `json:"reason,omitempty"`
	// Time is the log's, once a stamp covers the revocation.
	Time time.Time `json:"time,omitzero"`
	// OfKey reports that it revoked a signer's key, and Inherited that it
	// reached this node through a delegation above.
	OfKey     bool `json:"of_key,omitzero"`
	Inherited bool `json:"inherited,omitzero"`
}

// Tally counts the statements that cite a delegation.
type Tally struct {
	Delegations uint64 `json:"delegations"`
	Permits     uint64 `json:"permits"`
	Denials     uint64 `json:"denials"`
}
