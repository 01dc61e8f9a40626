package config

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// A node is a part of a YAML file, which knows where it is.
type node struct {
	*yaml.Node
	file string
}

var (
	yamlPosition    = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	bareWildcard    = regexp.MustCompile(`(?m)(?:^\s*-|:|\[|,)\s*\*(?:[.:,\]]|\s*$)`)
	barePunctuation = regexp.MustCompile(`(?m): +-\s*$|\]:\d`)
)

func readYAML(path string) (node, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return node{}, err
	}
	return parseYAML(path, text)
}

func parseYAML(path, text string) (node, error) {
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return node{}, fmt.Errorf("%s:%d: this line is in a legacy code page; save the file as UTF-8", path, i+1)
		}
	}
	var first, second yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	err := decoder.Decode(&first)
	if errors.Is(err, io.EOF) {
		return node{&yaml.Node{Kind: yaml.MappingNode}, path}, nil
	}
	if err == nil {
		if err = decoder.Decode(&second); err == nil && second.Content[0].Tag != "!!null" {
			return node{}, node{&second, path}.errorf("a second YAML document starts here; the file takes one")
		}
	}
	if err == nil || errors.Is(err, io.EOF) {
		expandMerges(&first)
		return node{first.Content[0], path}, nil
	}
	return node{}, errors.New(explainSyntax(path, text, err))
}

// explainSyntax puts the parser's error in the form of ours, with the likely cause.
func explainSyntax(path, text string, err error) string {
	message := strings.Replace(yamlPosition.ReplaceAllString(err.Error(), path+":$1: "), ":: ", ": ", 1)
	switch before, _, isAlias := strings.Cut(message, "unknown anchor"); {
	case isAlias: // whose name may be the rest of a secret
		return before + "a value starts with * and names no anchor; put it in quotes"
	case strings.Contains(text, "\n\t"):
		return message + "; YAML is indented with spaces, not tabs"
	case bareWildcard.MatchString(text):
		return message + `; a pattern that starts with * needs quotes, as in "*.example.com"`
	case barePunctuation.MatchString(text):
		return message + `; "-" and an address in brackets need quotes`
	}
	return message
}

// expandMerges replaces each "<<" key with the keys that it brings, and that the mapping lacks. An anchor comes before
// its aliases, so it has been expanded by then.
func expandMerges(n *yaml.Node) {
	for _, child := range n.Content {
		expandMerges(child)
	}
	mapping := node{Node: n}
	i := slices.IndexFunc(n.Content, func(key *yaml.Node) bool { return key.Tag == "!!merge" })
	if n.Kind != yaml.MappingNode || i < 0 || i%2 != 0 {
		return
	}
	sources := mapping.child(i + 1).items()
	if slices.ContainsFunc(sources, func(source node) bool { return source.Kind != yaml.MappingNode }) {
		return // and it is reported as an unknown key
	}
	n.Content = slices.Delete(n.Content, i, i+2)
	for _, source := range sources {
		for pair := range slices.Chunk(source.Content, 2) {
			if !mapping.has(pair[0].Value) {
				n.Content = append(n.Content, pair...)
			}
		}
	}
}

func (n node) errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", n.file, n.Line, fmt.Errorf(format, args...))
}

func (n node) child(i int) node {
	child := n.Content[i]
	if child.Kind == yaml.AliasNode {
		child = child.Alias
	}
	return node{child, n.file}
}

func (n node) isNull() bool { return n.Tag == "!!null" }

// items returns the members of a list. A lone value counts as a list of one.
func (n node) items() []node {
	switch {
	case n.isNull():
		return nil
	case n.Kind != yaml.SequenceNode:
		return []node{n}
	}
	items := make([]node, len(n.Content))
	for i := range items {
		items[i] = n.child(i)
	}
	return items
}

// sections are the keys of a mapping whose values are more than flags can take.
type sections map[string]func(node) error

// apply reads a mapping whose keys are the names of flags or sections. It passes over the flags in skip.
func (n node) apply(flags, skip Flags, more sections) error {
	if n.Kind != yaml.MappingNode && !n.isNull() {
		return n.errorf("want KEY: VALUE lines here")
	}
	var seen []string
	for i := 0; i < len(n.Content); i += 2 {
		key, value := n.child(i), n.child(i+1)
		name := strings.ToLower(key.Value)
		var err error
		switch f := flags.Find(name); {
		case slices.Contains(seen, name):
			err = key.errorf("%s is given twice", name)
		case more[name] != nil:
			err = more[name](value)
		case f == nil:
			known := slices.AppendSeq(flags.Names(), maps.Keys(more))
			shown, _, _ := strings.Cut(key.Value, ":") // without a space after it, the value is part of the key
			err = key.errorf("unknown or unsupported key %.60q%s", shown, Suggest(strings.ToLower(shown), known, ""))
		case !slices.Contains(skip, f):
			err = value.set(f)
		}
		if err != nil {
			return err
		}
		seen = append(seen, name)
	}
	return nil
}

func (n node) set(f *Flag) error {
	if n.Kind == yaml.SequenceNode && !f.IsList() {
		return n.errorf("%s takes one value, not a list", f.Name)
	}
	for _, item := range n.items() {
		if item.Kind != yaml.ScalarNode {
			return item.errorf("%s takes plain values; one that holds a colon or brackets needs quotes", f.Name)
		}
		set, values := f.Set, []string{strings.TrimSpace(item.Value)}
		if f.IsList() {
			if set = f.Add; n.Kind != yaml.SequenceNode || item.Style == 0 { // quotes in a sequence keep a comma
				values = slices.Collect(SplitItems(item.Value))
			}
		}
		for _, value := range values {
			if f.Path && value != "" && value != "-" && value != "off" && !filepath.IsAbs(value) {
				value = filepath.Join(filepath.Dir(n.file), value)
			}
			if err := set(value); err != nil {
				return item.errorf("%s: %w", f.Name, err)
			}
		}
	}
	return nil
}

// refuseEmpty reports one of the named keys that has no value. An empty condition could mean everything or nothing, and
// a wrong guess would open or close the gateway.
func (n node) refuseEmpty(names ...string) error {
	for i := 0; i < len(n.Content); i += 2 {
		if key := n.child(i); slices.Contains(names, strings.ToLower(key.Value)) && len(n.child(i+1).items()) == 0 {
			return key.errorf("%s is empty; give it a value, or leave the key out", key.Value)
		}
	}
	return nil
}

// has reports whether a mapping has the key, even with an empty value.
func (n node) has(name string) bool {
	for i := 0; i < len(n.Content); i += 2 {
		if strings.EqualFold(n.child(i).Value, name) {
			return true
		}
	}
	return false
}
