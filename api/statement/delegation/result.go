package delegation

import (
	"fmt"
	"slices"

	"github.com/receiptlog/receiptlog/api"
)

// Class is a kind of violation, in terms that both formats share.
type Class string

// The classes that the checks report.
const (
	ScopeExpansion      = Class(api.FindingScopeExpansion)
	BudgetExpansion     = Class(api.FindingBudgetExpansion)
	SLORelaxation       = Class(api.FindingSLORelaxation)
	DepthExceeded       = Class(api.FindingDepthExceeded)
	PolicyMismatch      = Class(api.FindingPolicyMismatch)
	OutOfScope          = Class(api.FindingOutOfScope)
	Expired             = Class(api.FindingExpired)
	UsedAfterRevocation = Class(api.FindingUsedAfterRevocation)
	BrokenChain         = Class(api.FindingBrokenChain)
)

// Violation is one check that did not pass.
type Violation struct {
	Class Class `json:"class"`
	// Code is the format's own reason code, which a gateway puts in its denial.
	Code string `json:"code"`
	// Hop is the place in the chain of the delegation concerned. The root is 0.
	Hop int `json:"hop"`
	// Detail is a sentence for people. Its wording can change.
	Detail string `json:"detail"`
}

// Result is the outcome of some checks.
type Result struct {
	// Violations are the checks that failed. A gateway denies with the first one's Code.
	Violations []Violation `json:"violations,omitempty"`
	// Undecided are the checks that the statements cannot settle. They show no
	// misconduct, and give no permission.
	Undecided []Violation `json:"undecided,omitempty"`
	// Proven reports that signatures and digests tie together all that was
	// checked. If not, some statement merely cites another, as anyone can.
	Proven bool `json:"proven"`
}

// Passed reports whether every check was decided, and none failed.
func (r Result) Passed() bool { return r.Proven && len(r.Violations) == 0 && len(r.Undecided) == 0 }

func (r *Result) merge(other Result) {
	r.Violations = append(r.Violations, other.Violations...)
	r.Undecided = append(r.Undecided, other.Undecided...)
}

// check is a class, and the code that one format gives it.
type check struct {
	class Class
	code  string
}

func (r *Result) fail(c check, hop int, format string, args ...any) {
	r.Violations = append(r.Violations, Violation{c.class, c.code, hop, fmt.Sprintf(format, args...)})
}

func (r *Result) doubt(c check, hop int, format string, args ...any) {
	v := Violation{c.class, c.code, hop, fmt.Sprintf(format, args...)}
	if !slices.Contains(r.Undecided, v) {
		r.Undecided = append(r.Undecided, v)
	}
}

func (r *Result) failed(c check) bool {
	return slices.ContainsFunc(r.Violations, func(v Violation) bool { return v.Class == c.class && v.Code == c.code })
}
