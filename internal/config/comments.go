package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/policy"
)

// People revoke a permission by commenting it out, which can leave a valid file that allows more than before. A comment
// may as well be an example, so it gets a warning and closes nothing. Only a reload can tell that the line was in force.

var (
	// commentedAllow matches a line on which an allow rule, or an allow list, has been commented out.
	commentedAllow = regexp.MustCompile(`(?i)^[ \t]*#[# \t]*(?:allow(?:-file)?:|[-{ \t]*(?:\w+:.*, *)?action: *["']?allow)`)
	// commentedKey matches a line on which a key has been commented out, and captures the key without any "-file".
	commentedKey = regexp.MustCompile(`^[- \t]*#[-# \t]*(\w+)(?:-file)?:(?:\s|$)`)
	// ruleStart matches the line with a rule's dash, even if it has been commented out.
	ruleStart = regexp.MustCompile(`^[# \t]*-(?:[ \t]+(?:[{&*#]|[\w<-]+:(?:\s|$))|[ \t]*$)`)
	// topLevelKey matches a line that ends the list of rules. In a comment, only clients could be taken for a rule's key.
	topLevelKey = regexp.MustCompile(`^(?:[\w"']|# ?clients(?:-file)?:)`)
)

// warnOfCommentedAllow warns if revoking the last permission may have turned an allow list into a block list.
func (s *Settings) warnOfCommentedAllow() {
	isOpen := s.unmatched == auto && !s.isAllowList && s.catchAllRule() == nil
	if isOpen && slices.ContainsFunc(s.fileLines, commentedAllow.MatchString) {
		s.warnf("%s allows only in a comment, so what no rule matches is allowed; write unmatched: deny, or unmatched: allow",
			s.configFile)
	}
}

// A liftedCondition is a condition that an allow rule has only in a comment, so that the rule allows more.
type liftedCondition struct {
	position, key string
	line          string // without its "#"
}

func (c liftedCondition) String() string {
	return fmt.Sprintf("%s: %s is commented out, so its rule allows any %[2]s; "+
		"if that is meant, delete the line, and if not, comment out the whole rule", c.position, c.key)
}

func (s *Settings) warnOfLiftedConditions(rule node, action policy.Action, conditions Flags) {
	if action != policy.Allow || rule.isInBraces() || !rule.isFirstVisit() {
		return
	}
	first, end := linesOfRule(s.fileLines, rule.Line-1)
	for i := first; i < end; i++ {
		match := commentedKey.FindStringSubmatch(s.fileLines[i])
		if match == nil {
			continue
		}
		key := strings.ToLower(match[1])
		if conditions.Find(key) == nil || rule.has(key) || rule.has(key+"-file") {
			continue
		}
		lifted := liftedCondition{position: fmt.Sprintf("%s:%d", rule.file, i+1), key: key, line: uncommented(s.fileLines[i])}
		s.liftedConditions = append(s.liftedConditions, lifted)
		s.warnf("%s", lifted)
	}
}

// linesOfRule returns the indexes of the lines that belong to the rule whose first key is on lines[at].
func linesOfRule(lines []string, at int) (first, end int) {
	at = min(at, len(lines)-1) // YAML also counts some Unicode characters as line breaks
	first, end = at, at+1
	for first > 0 && !ruleStart.MatchString(lines[first]) && strings.Contains(lines[first-1], "#") {
		first--
	}
	for end < len(lines) && !ruleStart.MatchString(lines[end]) && !topLevelKey.MatchString(lines[end]) {
		end++
	}
	return first, end
}

func uncommented(line string) string { return strings.Trim(line, "-# \t") }

// checkConditionsRemain refuses a file in which a condition of the running proxy has been commented out.
func (s *Settings) checkConditionsRemain(running *Settings) error {
	if len(s.liftedConditions) <= len(running.liftedConditions) {
		return nil // the proxy already runs with them
	}
	wasInForce := map[string]bool{}
	for _, line := range running.fileLines {
		if !commentedKey.MatchString(line) {
			wasInForce[uncommented(line)] = true
		}
	}
	for _, lifted := range s.liftedConditions {
		if wasInForce[lifted.line] {
			return errors.New(lifted.String())
		}
	}
	return nil
}
