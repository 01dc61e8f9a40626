package config

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	nullTag  = "!!null"
	mergeTag = "!!merge"
)

// A node is a part of a YAML file. Its errors name the file and the line.
type node struct {
	*yaml.Node
	file string
	memo *memo // of the whole file
}

func (n node) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", n.position(), fmt.Errorf(format, args...))
}

func (n node) position() string { return fmt.Sprintf("%s:%d", n.file, max(n.Line, 1)) }

func (n node) isQuoted() bool { return n.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0 }

func (n node) isInBraces() bool { return n.Style&yaml.FlowStyle != 0 }

func (n node) hasCustomTag() bool {
	return n.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(n.Tag, "!!")
}

func (n node) isNull() bool { return n.Tag == nullTag }

func (n node) hasNoItems() bool {
	return n.isNull() || (n.Kind == yaml.SequenceNode && len(n.Content) == 0)
}

// child returns the node at index i of the content, or its anchor if that node is an alias.
func (n node) child(i int) node {
	child := n.Content[i]
	if child.Kind == yaml.AliasNode {
		child = child.Alias
	}
	return node{child, n.file, n.memo}
}

// items returns the items of a list. A lone value counts as a list of one.
func (n node) items() []node {
	if n.isNull() {
		return nil
	}
	if n.Kind != yaml.SequenceNode {
		return []node{n}
	}
	items := make([]node, len(n.Content))
	for i := range items {
		items[i] = n.child(i)
	}
	return items
}

// entries yields the keys and values of a mapping.
func (n node) entries() iter.Seq2[node, node] {
	return func(yield func(key, value node) bool) {
		for i := 0; i+1 < len(n.Content); i += 2 {
			if !yield(n.child(i), n.child(i+1)) {
				return
			}
		}
	}
}

// has reports whether a mapping has the key, even with an empty value.
func (n node) has(name string) bool {
	for key := range n.entries() {
		if strings.EqualFold(key.Value, name) {
			return true
		}
	}
	return false
}

// refuseEmpty returns an error if one of the named keys is there without a value. An empty condition could mean
// everything or nothing, and a wrong guess would open or close the gateway.
func (n node) refuseEmpty(names ...string) error {
	for key, value := range n.entries() {
		needsValue := slices.Contains(names, strings.ToLower(key.Value))
		if needsValue && value.hasNoItems() {
			return key.errorf("%s is empty; give it a value, or leave the key out", key.Value)
		}
	}
	return nil
}

// A schema lists the keys that a mapping may have.
type schema struct {
	flags    Flags                       // keys that take a plain value, or a list of them
	sections map[string]func(node) error // keys with nested values, and the function that reads each
	skip     nameSet                     // flags whose keys are accepted and ignored
}

// decode reads a mapping, whose keys may be in any letter case.
func (n node) decode(s schema) error {
	if n.Kind != yaml.MappingNode && !n.isNull() {
		return n.errorf("want KEY: VALUE lines here")
	}
	seen := map[string]bool{}
	for key, value := range n.entries() {
		name := strings.ToLower(key.Value)
		if seen[name] {
			return key.errorf("%s is given twice", name)
		}
		seen[name] = true

		f := s.flags.Find(name)
		var err error
		switch {
		case s.sections[name] != nil:
			err = s.sections[name](value)
		case f == nil:
			err = s.unknownKeyError(key)
		case !s.skip[name]:
			err = value.setFlag(f)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s schema) unknownKeyError(key node) error {
	// Without a space after the colon, YAML takes the value for part of the key. The value may be a secret.
	name, _, lacksSpace := strings.Cut(key.Value, ":")
	known := slices.AppendSeq(s.flags.Names(), maps.Keys(s.sections))
	if lacksSpace && slices.Contains(known, strings.ToLower(name)) {
		return key.errorf("%s needs a space after its colon", name)
	}
	return key.errorf("unknown or unsupported key %.60q%s", name, Suggest(name, known, ""))
}

// setFlag gives the node's value, or each item of its list, to f.
func (n node) setFlag(f *Flag) error {
	if f.hosts != nil {
		return n.shareHosts(f)
	}
	isSequence := n.Kind == yaml.SequenceNode
	if isSequence && !f.IsList() {
		return n.errorf("%s takes one value, not a list", f.Name)
	}
	set := f.Set
	if f.IsList() {
		set = f.add
	}

	for _, item := range n.items() {
		if item.Kind == yaml.MappingNode && f.takesPairs() {
			if err := item.setPairs(f); err != nil {
				return err
			}
			continue
		}
		if item.Kind != yaml.ScalarNode {
			return item.errorf("%s takes plain values; one that holds a colon or brackets needs quotes", f.Name)
		}
		values := []string{strings.TrimSpace(item.Value)}
		keepsCommas := isSequence && item.Style != 0 // the item is quoted
		if f.IsList() && !keepsCommas {
			values = splitItems(item.Value)
		}
		for _, value := range values {
			if f.Path != NoPath {
				value = n.resolvePath(f, value)
			}
			if err := set(value); err != nil {
				return item.errorf("%s: %w%s", f.Name, err, cmp.Or(unsetVariableHint(value), foldingHint(f, value)))
			}
		}
	}
	return nil
}

// setPairs gives each entry of a mapping to a list flag, as KEY=VALUE.
func (n node) setPairs(f *Flag) error {
	for key, value := range n.entries() {
		if key.Kind != yaml.ScalarNode || value.Kind != yaml.ScalarNode {
			return key.errorf("%s takes %s, or the same with a colon and a space for the =", f.Name, f.Arg)
		}
		if err := f.add(key.Value + "=" + value.Value); err != nil {
			return key.errorf("%s: %w%s", f.Name, err, unsetVariableHint(value.Value))
		}
	}
	return nil
}

// foldingHint returns the end of an error message about a list's item that is probably several, or "".
func foldingHint(f *Flag, item string) string {
	if !f.IsList() || f.Path != NoPath || !strings.ContainsAny(item, " \n") {
		return ""
	}
	return `; put commas between the items, or start each with "- "`
}
