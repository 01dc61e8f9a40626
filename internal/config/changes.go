package config

import (
	"hash/maphash"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ChangedKeys returns the sorted keys that the file has gained, lost or given another value since previous. Flags and
// variables cannot change while a proxy runs.
func (s *Settings) ChangedKeys(previous *Settings) []string {
	all := map[string]uint64{}
	maps.Copy(all, previous.keyHashes)
	maps.Copy(all, s.keyHashes)
	isSame := func(key string) bool { return s.keyHashes[key] == previous.keyHashes[key] }
	return slices.DeleteFunc(slices.Sorted(maps.Keys(all)), isSame)
}

// hashKeys returns a hash of each value in the file, but for the keys that a flag or a variable beats.
func hashKeys(root node, skip nameSet) map[string]uint64 {
	hashes := map[string]uint64{}
	known := valueHashes{}
	for key, value := range root.entries() {
		name := strings.ToLower(key.Value)
		if !skip[name] {
			hashes[name] = known.of(value.Node)
		}
	}
	return hashes
}

var valueSeed = maphash.MakeSeed()

// valueHashes has the anchors that have been hashed, so that each is hashed once however many aliases it has.
type valueHashes map[*yaml.Node]uint64

func (known valueHashes) of(n *yaml.Node) uint64 {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if sum, ok := known[n]; ok {
		return sum
	}
	if n.Anchor != "" {
		known[n] = 0 // in case it holds an alias of itself
	}
	sum := maphash.String(valueSeed, n.Value)
	for _, child := range n.Content {
		sum = maphash.Comparable(valueSeed, [2]uint64{sum, known.of(child)})
	}
	if n.Anchor != "" {
		known[n] = sum
	}
	return sum
}
