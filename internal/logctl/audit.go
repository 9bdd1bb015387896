package logctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/internal/cli"
	"github.com/receiptlog/receiptlog/internal/durable"
	"github.com/receiptlog/receiptlog/internal/httpx"
)

// AuditCommands tell the story of a delegation.
type AuditCommands struct {
	Audit Audit `cmd:"" help:"Tell the story of a delegation or an action, and write the evidence for it."`
}

// Audit is logctl audit.
type Audit struct {
	ID    string `arg:"" optional:"" help:"The id of an AgentROA or DRP delegation or action."`
	Index uint64 `help:"Its index in the log, instead of its id." placeholder:"N"`
	Out   string `help:"Write an evidence bundle, which logctl verify checks with no network." placeholder:"FILE"`
	MonitorFlags
	Log      string `help:"The log's URL, from which --out takes anchors." default:"http://127.0.0.1:8420" placeholder:"URL"`
	LogToken string `help:"A bearer token for the log, if it asks for one."`
	Output
}

// Run succeeds whatever the verdict is.
func (c *Audit) Run(ctx context.Context) error {
	if (c.ID == "") == (c.Index == 0) {
		return errors.New("give either the id of a delegation or an action, or its --index")
	}
	monitor, err := c.connect(ctx)
	if err != nil {
		return err
	}
	if err := c.checkOut(monitor); err != nil {
		return err
	}
	var story api.Story
	if c.ID != "" {
		story, err = monitor.Story(ctx, c.ID)
	} else {
		story, err = monitor.StoryAt(ctx, c.Index)
	}
	if err != nil {
		return c.explain(err)
	}
	if len(story.Namesakes) > 0 {
		warn("this is the story of entry %d, and the entries %v have the same id; choose one with --index", story.Subject, story.Namesakes)
	}
	if c.Out != "" {
		return c.writeBundle(ctx, monitor, story.Subject)
	}
	return report(c.Output, story, "%s\nThis is the monitor's word on %d entries. --out writes a bundle that proves it.", storyText(story), story.Size)
}

// checkOut finds what would stop the bundle, before the work of making it.
func (c *Audit) checkOut(monitor *client.Monitor) error {
	if c.Out == "" {
		return nil
	}
	if len(monitor.Verifier().Trust().Monitors) == 0 {
		return errors.New("a bundle rests on the monitor's signature, and the trust file pins no monitor; give --trust the trust.json in the monitor's data directory, by default receiptlog-monitor/trust.json")
	}
	return checkOverwrite(c.Out, "an earlier bundle", isBundle)
}

func (c *Audit) writeBundle(ctx context.Context, monitor *client.Monitor, subject uint64) error {
	log, err := client.New(c.Log, monitor.Verifier().Trust(), client.Options{Token: c.LogToken})
	if err != nil {
		return err
	}
	bundle, audited, err := monitor.Bundle(ctx, log, subject)
	// The monitor has told the story, which takes the same right, so the refusal is the log's.
	if code := api.CodeOf(err); code == api.CodeUnauthorized || code == api.CodeForbidden {
		return fmt.Errorf("the log at %s gives anchors only for a token that may read (%s); give one with --log-token, since --token is the monitor's", c.Log, code)
	} else if err != nil {
		return LogFlags{Log: c.Log}.explain(err)
	}
	data, err := httpx.AppendJSON(nil, bundle)
	if err == nil {
		err = durable.WriteFile(c.Out, data, 0o644)
	}
	if err != nil {
		return err
	}
	return report(c.Output, audited, "%s\nWrote %s. Check it anywhere with: logctl verify --trust %s %s",
		auditedText(audited), c.Out, cli.Word(cmp.Or(c.Trust, "MONITOR-DIR/trust.json")), cli.Word(c.Out))
}

// storyText draws the tree by indentation, with a star at the subject.
func storyText(story api.Story) string {
	var text strings.Builder
	for _, node := range story.Nodes {
		margin, indent := "  ", strings.Repeat("  ", node.Depth)
		if node.Index == story.Subject {
			margin = "* "
		}
		labels := []string{string(node.Verdict)}
		for _, mark := range node.Marks {
			labels = append(labels, strings.ReplaceAll(string(mark), "_", " "))
		}
		fmt.Fprintf(&text, "%s%s#%d [%s] %s\n", margin, indent, node.Index, strings.Join(labels, ", "), node.Summary)
		for _, remark := range remarks(node, node.Depth == 0 || node.Index == story.Subject) {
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
	if below := node.Below; node.Omitted > 0 {
		lines = append(lines, fmt.Sprintf("has %s, %s and %s, of which %d not shown", cli.Count(below.Delegations, "delegation", "delegations"),
			cli.Count(below.Permits, "permit", "permits"), cli.Count(below.Denials, "denial", "denials"), node.Omitted))
	}
	return lines
}
