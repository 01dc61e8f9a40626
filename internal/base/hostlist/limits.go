package hostlist

import (
	"fmt"
	"strings"
)

// Limits on what a list expands to, beside those on its text. docs/files.md states them.
const (
	maxNames      = 10_000_000 // a line in hosts format can have many
	maxNameMiB    = 256        // a zone's origin lengthens every name
	maxNetworks   = 4_000_000
	maxFromRanges = 500_000 // one range can stand for 254 networks
	maxSpared     = 100_000
)

// usage is how much of each limit a list has taken.
type usage struct{ names, nameBytes, networks, fromRanges, spared int }

func (u *usage) check() error {
	switch {
	case u.names > maxNames:
		return errLimit(maxNames, "names")
	case u.nameBytes > maxNameMiB<<20:
		return errLimit(maxNameMiB, "MiB of names")
	case u.networks > maxNetworks:
		return errLimit(maxNetworks, "addresses and networks")
	case u.fromRanges > maxFromRanges:
		return errLimit(maxFromRanges, "networks made from ranges")
	case u.spared > maxSpared:
		return errLimit(maxSpared, "domains in $denyallow")
	}
	return nil
}

// checkEntryCount refuses a list with too many names or addresses by the shape of its lines, since reading that many takes
// seconds. What it misses, the parser counts.
func checkEntryCount(text string) error {
	lines := strings.Count(text, "\n") + 1
	separators := strings.Count(text, " ") + strings.Count(text, "\t") + strings.Count(text, "/")
	if lines <= maxNetworks && lines+separators <= maxNames {
		return nil
	}
	var used usage
	for line := range strings.Lines(text) {
		used.estimate(line)
		if err := used.check(); err != nil {
			return err
		}
	}
	return nil
}

// estimate counts a line that is one address or network, and the names on a line in the formats that can have several.
func (u *usage) estimate(line string) {
	first := line[0]
	switch {
	case first == ':' || isDigit(first):
		u.estimateAfterAddress(line)
	case strings.HasPrefix(line, "acl "):
		u.names += countWords(line) - 3 // "acl", its name and its type
	case strings.HasPrefix(line, "address=/"), strings.HasPrefix(line, "server=/"), strings.HasPrefix(line, "local=/"):
		u.names += strings.Count(line, "/") - 1
	}
}

func (u *usage) estimateAfterAddress(line string) {
	end := 0
	for end < len(line) && '.' <= line[end] && line[end] <= ':' { // the digits, ".", "/" and ":"
		end++
	}
	switch {
	case end == len(line) || line[end] == '\n':
		u.networks++
	case line[end] == ' ' || line[end] == '\t':
		u.names += countWords(line[end:])
	}
}

// countWords counts the words before a comment.
func countWords(line string) int {
	words, inWord := 0, false
	for i := 0; i < len(line) && line[i] != '#' && line[i] != ';'; i++ {
		isSpace := line[i] <= ' '
		if !isSpace && !inWord {
			words++
		}
		inWord = !isSpace
	}
	return words
}

func errLimit(limit int, what string) error {
	return fmt.Errorf("more than %d %s, the limit for a list", limit, what)
}
