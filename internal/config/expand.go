package config

import (
	"crypto/rand"
	"net/url"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

const escapedReference = "$${"

var (
	// reference matches ${NAME}, ${NAME:-DEFAULT} and ${NAME:?MESSAGE}, whose colon is optional, and the escape $${.
	// A bare $NAME is left alone, since passwords and hashes hold such text.
	reference = regexp.MustCompile(`\$\$\{|\$\{([A-Za-z_]\w*)(?::?([-?])([^{}]*))?\}`)

	// placeholder matches what the usual shells and template tools leave behind when they have not filled a value in.
	placeholder = regexp.MustCompile(`\$\{.*\}|\{\{.*\}\}|^(?:` + strings.Join([]string{
		`\$[A-Z_][A-Z0-9_]*`, `\$[a-z]+(?:_[a-z]+)*`, `\$\(.+\)`, `\$env:\w+`, `%\w+%`, `<.+>`, `\{env[.:]\w+\}`, `__[A-Z_]+__`,
		`#\{.+\}#?`, `@[A-Z_]+@`, `""`, `''`,
	}, "|") + `)$`)

	// sampleSecret matches what examples have in place of a secret. Someone may be using it, so it only gets a warning.
	sampleSecret = regexp.MustCompile(`(?i)^(?:(?:change|replace)[-_ ]?(?:me|it|this)|your[-_ ].*|todo|x{3,}|null|none|undefined)$`)
)

// An expander replaces the references to variables in a file's values. It works on the parsed file, so a variable
// cannot add keys to it.
type expander struct {
	settings *Settings
	environ  []string
	done     map[*yaml.Node]bool // aliases and merges lead to a value more than once
	inserted int                 // bytes
}

func (s *Settings) expandVariables(root node, environ []string) error {
	for key, value := range root.entries() {
		if strings.EqualFold(key.Value, "admin-token") && s.AdminToken == "" {
			s.tokenIsEscaped = strings.Contains(value.Value, escapedReference)
			s.tokenIsTagged = value.hasCustomTag()
		}
	}
	e := expander{settings: s, environ: environ, done: map[*yaml.Node]bool{}}
	return e.walk(root)
}

func (e *expander) walk(n node) error {
	if e.done[n.Node] {
		return nil
	}
	e.done[n.Node] = true
	if n.hasCustomTag() {
		e.settings.warnf("%s: YAML reads the word after ! as a tag, which has no effect; a variable is written ${NAME}", n.position())
	}
	if n.Kind == yaml.ScalarNode {
		return e.expand(n)
	}
	for i := range n.Content {
		isKey := n.Kind == yaml.MappingNode && i%2 == 0
		if isKey {
			continue
		}
		if err := e.walk(n.child(i)); err != nil {
			return err
		}
	}
	return nil
}

func (e *expander) expand(n node) error {
	written := n.Value
	var expanded strings.Builder
	rest := written
	for {
		span := reference.FindStringIndex(rest)
		if span == nil {
			break
		}
		value, err := e.resolve(n, rest[span[0]:span[1]])
		if err != nil {
			return err
		}
		expanded.WriteString(rest[:span[0]] + value)
		rest = rest[span[1]:]
	}
	n.Value = expanded.String() + rest

	if n.Value == "" && written != "" {
		n.Tag = nullTag
	}
	// Between brackets a reference needs quotes, and those are not meant to keep the commas of a list in the variable.
	if strings.Contains(n.Value, ",") && !strings.Contains(written, ",") {
		n.Style = 0
	}
	return nil
}

// resolve returns the text that one reference stands for. An empty variable counts as unset, and without a default its
// reference stays as it is written: most settings then refuse it, and none takes it for an empty value.
func (e *expander) resolve(n node, text string) (string, error) {
	if text == escapedReference {
		return "${", nil
	}
	match := reference.FindStringSubmatch(text)
	variable, operator, operand := match[1], match[2], match[3]
	e.settings.referenced[variable] = true
	value := lookup(e.environ, variable)
	e.inserted += len(value)
	switch {
	case e.inserted > textfile.Config.MaxSize:
		return "", n.errorf("the variables make the file larger than the limit for %s", textfile.Config.Name)
	case value != "":
		return value, nil
	case operator == "-":
		return operand, nil
	case operator == "?":
		return "", n.errorf("the variable %s is not set: %.200s", variable, operand)
	}
	e.settings.warnf("%s: the variable %s is not set, so its reference stays as it is written", n.position(), variable)
	return text, nil
}

// unsetVariableHint returns the end of an error message about a value that still holds a reference, or "".
func unsetVariableHint(value string) string {
	match := reference.FindStringSubmatch(value)
	if match == nil || match[1] == "" {
		return ""
	}
	return "; the variable " + match[1] + " is not set"
}

// lockPlaceholderToken replaces a token that anyone could guess from the file with one that nobody knows. Dropping it
// would open the page.
func (s *Settings) lockPlaceholderToken() {
	isPlaceholder := placeholder.MatchString(s.AdminToken) && !s.tokenIsEscaped
	if isPlaceholder || s.tokenIsTagged {
		s.AdminToken = rand.Text()
		s.warnf("admin-token is a placeholder, so no token is accepted; give the secret itself, or in the file " +
			"${NAME} of a variable that is set ($${NAME} is that very text)")
	}
	if sampleSecret.MatchString(s.AdminToken) {
		s.warnf("admin-token is a word from an example, which anyone can guess; give it a secret")
	}
}

// warnOfPlaceholderPasswords warns of a parent whose password was never filled in. It is the parent's to refuse.
func (s *Settings) warnOfPlaceholderPasswords() {
	parents := append([]string{s.Parent}, s.Parents...)
	for _, rule := range s.fileRules {
		parents = append(parents, rule.Parent)
	}
	for _, parent := range parents {
		parsed, err := url.Parse(parent)
		if err != nil {
			continue
		}
		password, _ := parsed.User.Password()
		if placeholder.MatchString(password) {
			s.warnf("the password for the parent %s looks like a placeholder; in the file, a variable is written ${NAME}", parsed.Host)
		}
	}
}
