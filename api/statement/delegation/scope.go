package delegation

import (
	"slices"
	"strings"

	"github.com/receiptlog/receiptlog/api/internal/jsondoc"
)

// capabilitySet is an AgentROA scope. Its one form of wildcard is a final ".*".
type capabilitySet struct {
	names map[string]bool
	// prefixes are the wildcards less their star, sorted. None starts with another.
	prefixes []string
}

func newCapabilitySet(capabilities []string) capabilitySet {
	s := capabilitySet{names: make(map[string]bool, len(capabilities))}
	var prefixes []string
	for _, name := range capabilities {
		s.names[name] = true
		if strings.HasSuffix(name, ".*") {
			prefixes = append(prefixes, strings.TrimSuffix(name, "*"))
		}
	}
	slices.Sort(prefixes)
	for _, prefix := range prefixes {
		if n := len(s.prefixes); n == 0 || !strings.HasPrefix(prefix, s.prefixes[n-1]) {
			s.prefixes = append(s.prefixes, prefix)
		}
	}
	return s
}

// covers takes a capability, or a wildcard.
func (s capabilitySet) covers(name string) bool {
	// Only the last prefix that sorts before the name can be a proper prefix of it.
	i, _ := slices.BinarySearch(s.prefixes, name)
	return s.names[name] || i > 0 && strings.HasPrefix(name, s.prefixes[i-1])
}

func (s capabilitySet) lacks(names []string) []string {
	return slices.DeleteFunc(slices.Clone(names), s.covers)
}

// rule is a DRP action, or a pattern of them. An operation may be "*", and a
// resource may have a "*" anywhere.
type rule struct {
	operation, resource string
	// constraints is canonical JSON, or empty.
	constraints string
}

func readStep(v jsondoc.Value) rule {
	return rule{operation: v.Get("operation").Text(), resource: v.Get("resource").Text()}
}

func readRule(v jsondoc.Value) rule {
	r := readStep(v)
	if constraints := string(jsondoc.JCS.Bytes(v.Get("constraints"))); constraints != "{}" && constraints != "null" {
		r.constraints = constraints
	}
	return r
}

// readDenial drops constraints, as the SDKs do. It folds the operation's case,
// which the draft writes both ways, so that "DELETE" cannot slip past "delete".
func readDenial(v jsondoc.Value) rule { return readStep(v).folded() }

func readBoundary(v jsondoc.Value) rule {
	text, ok := strings.CutPrefix(v.Text(), "deny:")
	if !ok || strings.Contains(text, " ") {
		return rule{}
	}
	operation, resource, _ := strings.Cut(text, ":")
	return rule{operation: operation, resource: resource}.folded()
}

func (r rule) folded() rule {
	r.operation = strings.ToLower(r.operation)
	return r
}

func (r rule) incomplete() bool { return r.operation == "" || r.resource == "" }

// covers reports whether r matches all that other does, constraints aside.
func (r rule) covers(other rule) bool {
	return (r.operation == "*" || r.operation == other.operation) && matches(r.resource, other.resource)
}

// matches reports whether text fits a pattern in which "*" is any run of characters.
// Only a star matches a star in text, so this decides containment of patterns too.
func matches(pattern, text string) bool {
	part, pattern, starred := strings.Cut(pattern, "*")
	if !starred {
		return part == text
	}
	text, ok := strings.CutPrefix(text, part)
	for ok {
		if part, pattern, starred = strings.Cut(pattern, "*"); !starred {
			return strings.HasSuffix(text, part)
		}
		_, text, ok = strings.Cut(text, part)
	}
	return false
}

// rules is a list of DRP allowances, denials or boundaries.
type rules struct {
	list []rule
	// partial reports that the list holds more, as prose or in an unknown form.
	partial bool
}

func readRules(v jsondoc.Value, read func(jsondoc.Value) rule) rules {
	rs := rules{partial: stated(v) && !v.IsArray()}
	for _, item := range v.Items() {
		if r := read(item); r.incomplete() {
			rs.partial = true
		} else {
			rs.list = append(rs.list, r)
		}
	}
	return rs
}

// maxComparedBytes bounds the text that one comparison of two scopes reads. It
// allows some 200 rules on each side, and keeps one receipt from stalling a monitor.
const maxComparedBytes = 4 << 20

// tooCostly reports whether comparing each rule of a with each of b is over that bound.
func tooCostly(a, b []rule) bool {
	size := func(list []rule) (n int) {
		for _, r := range list {
			n += len(r.operation) + len(r.resource) + len(r.constraints)
		}
		return n
	}
	return size(a)*len(b)+size(b)*len(a) > maxComparedBytes
}

// lacks returns those of others that no rule covers, and those that are
// covered only under constraints that they do not share.
func (rs rules) lacks(others []rule) (uncovered, conditional []rule) {
	for _, other := range others {
		constrained := false
		outright := slices.ContainsFunc(rs.list, func(r rule) bool {
			if !r.covers(other) {
				return false
			}
			constrained = r.constraints != "" && r.constraints != other.constraints
			return !constrained
		})
		if constrained {
			conditional = append(conditional, other)
		} else if !outright {
			uncovered = append(uncovered, other)
		}
	}
	return uncovered, conditional
}

func (rs rules) forbids(step rule) bool {
	step = step.folded()
	return slices.ContainsFunc(rs.list, func(r rule) bool { return r.covers(step) })
}

func names(list []rule) []string {
	var names []string
	for _, r := range list {
		names = append(names, r.operation+":"+r.resource)
	}
	return names
}
