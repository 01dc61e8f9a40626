package parent

import (
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// maxSchemesNamed bounds what a parent can put into an error.
const maxSchemesNamed = 5

var (
	quotedString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"?`)
	// A member of the list starts a challenge unless its first word is the name of a parameter (RFC 9110 §11.6.1).
	challengeStart = regexp.MustCompile(`^[ \t]*([\w.+-]{1,40})(?:[ \t]*$|[ \t]+[^= \t])`)
)

// Wants says what a parent's 407 asks for, in words that follow "the parent wants".
func (p *Proxy) Wants(response message.Header) string {
	schemes := offeredSchemes(response)
	isBasic := func(scheme string) bool { return strings.EqualFold(scheme, "Basic") }
	switch {
	case len(schemes) > 0 && !slices.ContainsFunc(schemes, isBasic):
		named := schemes[:min(len(schemes), maxSchemesNamed)]
		return strings.Join(named, " or ") + " authentication, and only Basic is supported"
	case p.user == nil:
		return "credentials, and its URL has none"
	}
	return "other credentials than its URL has"
}

// offeredSchemes returns the authentication scheme of each challenge.
func offeredSchemes(response message.Header) []string {
	var schemes []string
	for _, field := range response {
		if !field.Is("Proxy-Authenticate") {
			continue
		}
		for member := range strings.SplitSeq(quotedString.ReplaceAllString(field.Value, `""`), ",") {
			match := challengeStart.FindStringSubmatch(member)
			if match != nil && !slices.Contains(schemes, match[1]) {
				schemes = append(schemes, match[1])
			}
		}
	}
	return schemes
}
