package delegation

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
	"github.com/receiptlog/receiptlog/api/statement"
)

// Grant is a parsed delegation: an AgentROA envelope or ARA, or a DRP receipt
// or sub-receipt. Treat it as read-only; it can then be cached and shared.
type Grant struct {
	// From is the signer's name, or in DRP its key hash. To is the agent, if one is named.
	From, To string
	// Allows and Forbids are capabilities, which may hold wildcards.
	Allows, Forbids []string
	// Prose is what the grant says of its scope, task or boundaries in words. No check reads it.
	Prose string
	// NotBefore and NotAfter are zero if the grant does not state them.
	NotBefore, NotAfter time.Time

	// Label is the id that the signer chose, if the dialect has one. A monitor reports its reuse.
	Label string
	// Commitment is a DRP model commitment, if there is one. A monitor reports its reuse.
	Commitment string

	handles []string
	parent  string
	// Exactly one of these is set.
	roa *roaTerms
	drp *drpTerms
}

// ParseGrant reads a statement that has a Delegation. It fails only for any
// other: a term that it cannot read leaves the checks on that term undecided.
func ParseGrant(v statement.Verified) (*Grant, error) {
	doc, err := document(v, "a delegation", api.KindAgentROAEnvelope, api.KindAgentROAARA, api.KindDRPReceipt, api.KindDRPSubReceipt)
	if err != nil {
		return nil, err
	}
	g := &Grant{From: signerName(v), To: v.Facts.Agent, handles: v.Delegation.Handles, parent: v.Delegation.Parent}
	if v.Kind == api.KindAgentROAEnvelope || v.Kind == api.KindAgentROAARA {
		g.readROA(v, doc)
	} else {
		g.readDRP(v, doc)
	}
	return g, nil
}

func document(v statement.Verified, what string, kinds ...api.Kind) (jsondoc.Value, error) {
	if v.Statement == nil || len(v.Keys) == 0 {
		return jsondoc.Value{}, errors.New("the statement has no verified signature; pass it through statement.Verify first")
	}
	if slices.Contains(kinds, v.Kind) {
		return jsondoc.Parse(v.Leaf)
	}
	return jsondoc.Value{}, fmt.Errorf("a statement of kind %s is not %s; give one of %s", v.Kind, what, kinds)
}

// signerName ignores a kid inside a self-keyed statement, where the signer could claim any.
func signerName(v statement.Verified) string {
	if name := v.Signatures[0].KeyID; name != "" {
		return name
	}
	return v.Identity().SignerKeyHash.String()
}

// readTime returns zero for anything but an RFC 3339 time.
func readTime(v jsondoc.Value) time.Time {
	t, _ := time.Parse(time.RFC3339, v.Text())
	return t.UTC()
}

// stated reports whether a member is there, and is not null.
func stated(v jsondoc.Value) bool {
	return v.Exists() && (v.IsObject() || v.IsArray() || string(jsondoc.JCS.Bytes(v)) != "null")
}
