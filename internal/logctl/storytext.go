package logctl

import (
	"fmt"
	"strings"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/internal/cli"
)

// storyText draws the tree by indentation, with a star at the subject.
func storyText(story api.Story) string {
	var text strings.Builder
	// Calls that are in order would bury the rest, so they are folded away.
	var shown []api.StoryNode
	folded := map[uint64][]api.StoryNode{}
	for _, node := range story.Nodes {
		if node.Action && node.Index != story.Subject && node.Verdict != api.VerdictViolation {
			folded[node.Parent] = append(folded[node.Parent], node)
		} else {
			shown = append(shown, node)
		}
	}
	for _, node := range shown {
		margin, indent := "  ", strings.Repeat("  ", node.Depth)
		if node.Index == story.Subject {
			margin = "* "
		}
		labels := []string{string(node.Verdict)}
		for _, mark := range node.Marks {
			labels = append(labels, strings.ReplaceAll(string(mark), "_", " "))
		}
		fmt.Fprintf(&text, "%s%s#%d [%s] %s\n", margin, indent, node.Index, strings.Join(labels, ", "), node.Summary)
		isSubject := node.Index == story.Subject
		for _, remark := range append(remarks(node, node.Depth == 0 || isSubject), unlisted(node, folded[node.Index], isSubject)...) {
			fmt.Fprintf(&text, "  %s  - %s\n", indent, remark)
		}
	}
	return fmt.Sprintf("%s\nVerdict: %s. %s", &text, strings.ToUpper(string(story.Verdict)), story.Summary)
}

func remarks(node api.StoryNode, inFull bool) (lines []string) {
	if inFull {
		line := fmt.Sprintf("%s %s, signed by the key %s", node.Kind, cli.Word(node.ID), node.SignerKeyHash)
		for _, issuer := range node.Issuers {
			line += ", registered for " + cli.Word(issuer)
		}
		if !node.Time.IsZero() {
			line += ", logged by " + timeText(node.Time)
		}
		lines = append(lines, line)
	}
	if r := node.Revocation; r != nil {
		line := "REVOKED"
		if r.OfKey {
			line += " with a key"
		}
		if r.Inherited {
			line += " from above"
		}
		line += fmt.Sprintf(" in #%d by the key %s", r.Index, r.SignerKeyHash)
		if !r.Time.IsZero() {
			line += " at " + timeText(r.Time)
		}
		if r.Reason != "" {
			line += fmt.Sprintf(": %.200q", r.Reason)
		}
		lines = append(lines, line)
	}
	for _, check := range node.Findings {
		lines = append(lines, fmt.Sprintf("FINDING %s: %s", check.Code, check.Detail))
	}
	for _, check := range node.Undecided {
		lines = append(lines, "undecided: "+check.Detail)
	}
	return lines
}

// unlisted accounts for what lies directly below a node, and has no line of its own.
func unlisted(node api.StoryNode, folded []api.StoryNode, isSubject bool) (lines []string) {
	if len(folded) > 0 {
		verdicts := map[api.Verdict]int{}
		for _, call := range folded {
			verdicts[call.Verdict]++
		}
		var counts []string
		for _, verdict := range []api.Verdict{api.VerdictAuthorized, api.VerdictDenied, api.VerdictUndecided} {
			if verdicts[verdict] > 0 {
				counts = append(counts, fmt.Sprintf("%d %s", verdicts[verdict], verdict))
			}
		}
		lines = append(lines, fmt.Sprintf("%s (%s), which --json lists", cli.Count(len(folded), "routine call", "routine calls"), strings.Join(counts, ", ")))
	}
	if below := node.Below; node.Omitted > 0 {
		line := fmt.Sprintf("this story leaves out %d of the %s directly below it (%s, %s, %d denied)", node.Omitted,
			cli.Count(below.Delegations+below.Permits+below.Denials, "statement", "statements"),
			cli.Count(below.Delegations, "delegation", "delegations"), cli.Count(below.Permits, "call permitted", "calls permitted"), below.Denials)
		if !isSubject {
			line += fmt.Sprintf("; audit --index %d opens this branch", node.Index)
		}
		lines = append(lines, line)
	}
	return lines
}
