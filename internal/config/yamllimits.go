package config

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Limits of a YAML file, beside those on its text. docs/files.md states them.
const (
	maxValues    = 500_000  // as written; the parser takes up to 600 bytes for each
	maxExpansion = 64 << 20 // bytes, with each alias replaced by what it stands for
	valueSize    = 16       // what a value counts for, beside its text
	mappingSize  = 1024     // what the alias of a mapping counts for besides, since it makes a rule
)

// checkValueCount refuses a file whose tree would not fit in memory, before the parser builds it. Each value needs a
// mark before or after it, so counting those is enough.
func checkValueCount(path, text string) error {
	values := 0
	for line := range strings.Lines(text) {
		if strings.HasPrefix(strings.TrimSpace(line), "#") && !strings.ContainsAny(line, `"'`+otherLineBreaks) {
			continue // a comment; after a quote or a line break, values could follow
		}
		for i := range len(line) {
			switch line[i] {
			case ',', '[', '{':
				values++
			case '-', ':', '?':
				if i+1 == len(line) || !isWordByte(line[i+1]) {
					values++
				}
			}
		}
	}
	if values > maxValues {
		return fmt.Errorf("%s: more than %d values, the limit for a configuration file; put long lists in files of their own",
			path, maxValues)
	}
	return nil
}

// otherLineBreaks end a line for the YAML parser too.
const otherLineBreaks = "\u0085\u2028\u2029"

func isWordByte(c byte) bool { return '!' <= c && c <= '~' }

// sharedKeys take lists of hosts. Their values are held once, however many aliases lead to them.
var sharedKeys = []string{"hosts", "allowed_domains"}

// checkExpansion refuses a file whose aliases and merge keys multiply it beyond the limit, or without end.
func checkExpansion(root node) error {
	m := expansionMeter{anchors: map[*yaml.Node]int{}, shared: map[*yaml.Node]bool{}}
	size := m.measure(root.Node)
	if size+m.sharedSize > maxExpansion {
		return fmt.Errorf("%s: its aliases expand to more than %d MiB, the limit for a configuration file", root.file, maxExpansion>>20)
	}
	return nil
}

// An expansionMeter visits each node once. Its sizes stop just above the limit, so they cannot overflow.
type expansionMeter struct {
	anchors    map[*yaml.Node]int
	shared     map[*yaml.Node]bool
	sharedSize int
}

const overLimit = maxExpansion + 1

func (m *expansionMeter) measure(n *yaml.Node) int {
	if n.Kind == yaml.AliasNode {
		size, complete := m.anchors[n.Alias]
		if !complete {
			return overLimit // the alias is inside its own anchor
		}
		if n.Alias.Kind == yaml.MappingNode {
			size += mappingSize
		}
		return size
	}
	items := 1 + strings.Count(n.Value, ",")
	size := len(n.Value) + items*valueSize
	for i, child := range n.Content {
		isValue := n.Kind == yaml.MappingNode && i%2 == 1
		if isValue && slices.Contains(sharedKeys, strings.ToLower(n.Content[i-1].Value)) {
			m.measureShared(child)
			continue
		}
		size = min(size+m.measure(child), overLimit)
	}
	if n.Anchor != "" {
		m.anchors[n] = size
	}
	return size
}

func (m *expansionMeter) measureShared(n *yaml.Node) {
	size := m.measure(n)
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if !m.shared[n] {
		m.shared[n] = true
		m.sharedSize = min(m.sharedSize+size, overLimit)
	}
}
