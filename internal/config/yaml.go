package config

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// readYAML returns the root of the one document in a file, with its merge keys expanded.
func readYAML(path string) (node, error) {
	text, err := textfile.Config.Read(path)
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

	if err := checkValueCount(path, text); err != nil {
		return node{}, err
	}

	decoder := yaml.NewDecoder(strings.NewReader(text))
	var document yaml.Node
	err := decoder.Decode(&document)
	if errors.Is(err, io.EOF) {
		return node{Node: &yaml.Node{Kind: yaml.MappingNode}, file: path}, nil
	}
	if err != nil {
		return node{}, syntaxError(path, text, err)
	}

	var next yaml.Node
	err = decoder.Decode(&next)
	switch {
	case errors.Is(err, io.EOF):
	case err != nil:
		return node{}, syntaxError(path, text, err)
	case next.Content[0].Tag != nullTag: // a final "---" with nothing after it is harmless
		return node{}, node{Node: &next, file: path}.errorf("a second YAML document starts here; the file takes one")
	}

	root := node{document.Content[0], path, newMemo()}
	if err := checkExpansion(root); err != nil {
		return node{}, err
	}
	expandMerges(&document)
	return root, nil
}

var (
	// errorPrefix matches the start of the YAML parser's errors, and captures the line number if there is one.
	errorPrefix = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	// unquotedWildcard matches a value such as *.example.com, which YAML reads as an alias.
	unquotedWildcard = regexp.MustCompile(`(?m)(?:^\s*-|:|\[|,)\s*\*(?:[.:,\]]|\s*$)`)
	// unquotedReference matches ${NAME} in a list or mapping on one line, where YAML reads its braces as a mapping.
	unquotedReference = regexp.MustCompile(`(?m)(?:^\s*-|:) +[\[{].*[^"']\$\{|\[\$\{`)
	// unquotedPunctuation matches the values - and [::1]:3128, which YAML reads as lists.
	unquotedPunctuation = regexp.MustCompile(`(?m): +-\s*$|\]:\d`)
)

const noBreakSpace = "\u00a0"

// syntaxError rewrites the YAML parser's error as FILE:LINE: MESSAGE, and adds the likely cause.
func syntaxError(path, text string, err error) error {
	message := errorPrefix.ReplaceAllString(err.Error(), path+":$1: ")
	message = strings.Replace(message, ":: ", ": ", 1) // there was no line number

	position, _, isUnknownAnchor := strings.Cut(message, "unknown anchor")
	switch {
	case isUnknownAnchor:
		// The anchor's name is left out: it may be the rest of a secret that starts with *.
		message = position + "a value starts with * and names no anchor; put it in quotes"
	case strings.Contains(text, "\n\t"):
		message += "; YAML is indented with spaces, not tabs"
	case strings.Contains(text, noBreakSpace):
		before, _, _ := strings.Cut(text, noBreakSpace)
		message += fmt.Sprintf("; line %d has a no-break space, which YAML does not take for a space", strings.Count(before, "\n")+1)
	case strings.Contains("\n"+text, "\n```"):
		message += "; remove the lines of ``` that came with the text"
	case unquotedReference.MatchString(text):
		message += `; between brackets or braces a variable needs quotes, as in ["${NAME}"]`
	case unquotedWildcard.MatchString(text):
		message += `; a value that starts with * needs quotes, as in "*.example.com" or "*:3128"`
	case unquotedPunctuation.MatchString(text):
		message += `; "-" and an address in brackets need quotes`
	}
	return errors.New(message)
}

// expandMerges replaces each "<<" key with the entries that it refers to, except those that the mapping already has.
// An anchor comes before its aliases in the file, so it has been expanded by the time that it is merged.
func expandMerges(n *yaml.Node) {
	for _, child := range n.Content {
		expandMerges(child)
	}
	if n.Kind != yaml.MappingNode {
		return
	}
	i := slices.IndexFunc(n.Content, func(child *yaml.Node) bool { return child.Tag == mergeTag })
	isKey := i >= 0 && i%2 == 0 // keys and values alternate
	if !isKey {
		return
	}

	mapping := node{Node: n}
	sources := mapping.child(i + 1).items()
	if slices.ContainsFunc(sources, func(source node) bool { return source.Kind != yaml.MappingNode }) {
		return // the "<<" stays, and is reported as an unknown key
	}
	n.Content = slices.Delete(n.Content, i, i+2)
	has := nameSet{}
	for key := range mapping.entries() {
		has[strings.ToLower(key.Value)] = true
	}
	for _, source := range sources {
		for entry := range slices.Chunk(source.Content, 2) {
			name := strings.ToLower(entry[0].Value)
			if !has[name] {
				has[name] = true
				n.Content = append(n.Content, entry...)
			}
		}
	}
}
