package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// inEveryForm returns the settings for one value as a flag, as a variable and as a key.
func inEveryForm(t *testing.T, name, value string) []*Settings {
	t.Helper()
	fromVariable, err := NewLoader().Load([]string{variableOf(name) + "=" + value})
	labtest.Check(t, err)
	return []*Settings{load(t, name+"="+value), fromVariable, loadYAML(t, fmt.Sprintf("%s: %q", name, value))}
}

func setHome(t *testing.T) string {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	return home
}

func TestValuesAsPeopleTypeThem(t *testing.T) {
	home := setHome(t)
	listen := func(s *Settings) string { return strings.Join(s.Listen, " ") }
	admin := func(s *Settings) string { return s.Admin }
	log := func(s *Settings) string { return s.AccessLog }
	for _, tt := range []struct {
		name, value string
		field       func(*Settings) string
		want        string
	}{
		{"listen", "8080", listen, "127.0.0.1:8080"},
		{"listen", "*:3128, [::1]:1, ", listen, ":3128 [::1]:1"},
		{"admin", "9090", admin, "127.0.0.1:9090"},
		{"admin", "False", admin, "off"},
		{"access-log", "STDOUT", log, "-"},
		{"access-log", "stderr", log, "stderr"},
		{"access-log", "none", log, "off"},
		{"access-log", "~/logs/a.log", log, filepath.Join(home, "logs", "a.log")},
		{"access-log", "$HOME/a.log", log, filepath.Join(home, "a.log")},
		{"intercept-ca", "~", func(s *Settings) string { return s.InterceptCA }, home},
	} {
		for _, s := range inEveryForm(t, tt.name, tt.value) {
			labtest.Equal(t, tt.name+" "+tt.value, tt.field(s), tt.want)
		}
	}
}

func TestListOfFilesStartsAtHome(t *testing.T) {
	writeFile(t, setHome(t), "list", "a.test")
	for _, s := range inEveryForm(t, "deny-file", "~/list,") {
		labtest.Equal(t, "decision", decide(s, "", "a.test"), "deny by deny")
	}
}

func TestPathsThatOnlyLookLikeWordsStayPaths(t *testing.T) {
	setHome(t)
	dir := t.TempDir()
	t.Chdir(dir)
	labtest.Check(t, os.MkdirAll(filepath.Join("~", "ca"), 0o700))
	for _, file := range []string{"c.yaml", writeFile(t, dir, "c.yaml", "intercept-ca: ~/ca\naccess-log: ./stdout")} {
		s := load(t, "config="+file)
		ca, _ := filepath.Abs(s.InterceptCA)
		log, _ := filepath.Abs(s.AccessLog)
		labtest.Equal(t, "a CA that is already there", ca, filepath.Join(dir, "~", "ca"))
		labtest.Equal(t, "the log", log, filepath.Join(dir, "stdout"))
		labtest.Contains(t, warnings(s), "is used as it is written")
	}
}

func TestVariablesInTheFile(t *testing.T) {
	environ := []string{"A=one", "EMPTY=", "TRICKY=x\nallow: ${A}"}
	for written, want := range map[string]string{
		"${A}":                 "one",
		"'<${A}-${A}.'":        "<one-one.",
		"${EMPTY:-two}":        "two",
		"${UNSET-two}":         "two",
		"${A:?no token}":       "one",
		"$${A}":                "${A}",
		"pa$$word$A":           "pa$$word$A",
		"$2y$05$abcdefgh":      "$2y$05$abcdefgh",
		"${A} # or ${UNSET:?}": "one",
	} {
		s := loadYAML(t, "admin-token: "+written, environ...)
		labtest.Equal(t, written, s.AdminToken, want)
		labtest.Equal(t, "warnings", warnings(s), "")
	}

	s := loadYAML(t, "rules:\n- &r {action: deny, name: '${TRICKY}'}\n- {<<: *r}\n- *r", environ...)
	for _, rule := range s.Rules {
		labtest.Equal(t, "a value is expanded once, and stays a value", rule.Name, "x\nallow: ${A}")
	}
}

func TestVariableMayHoldAList(t *testing.T) {
	for _, written := range []string{"'${WHO}'", "['${WHO}']"} {
		s := loadYAML(t, "rules: {name: r, action: deny, roles: "+written+"}", "WHO=ana,bo")
		labtest.Equal(t, written, decide(s, "bo", "a.test"), "deny by r")
	}
}

func TestUnsetVariableIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"deny: ${HOSTS}":                      "the variable HOSTS is not set",
		"parent: http://me:${PW}@parent.test": "the variable PW is not set",
		"admin-token: ${T:?see the vault}":    "c.yaml:1: the variable T is not set: see the vault",
		"deny: [${HOSTS}]":                    "a variable needs quotes",
	} {
		labtest.Contains(t, loadError(t, nil, "config="+labtest.File(t, "c.yaml", text)), want)
	}
	labtest.Contains(t, warnings(loadYAML(t, "rules:\n- action: deny\n  users: ${WHO}")), "c.yaml:3: the variable WHO is not set")
}

func TestPlaceholderIsNeverTheToken(t *testing.T) {
	tagged := loadYAML(t, "admin-token: !secret token")
	all := []*Settings{tagged}
	for _, text := range []string{
		"${TOKEN}", "a-${TOKEN}", "$TOKEN", "$(cat token)", "%TOKEN%", "{{ token }}", "<your token>", "#{TOKEN}#", "@TOKEN@", `""`,
	} {
		all = append(all, inEveryForm(t, "admin-token", text)...)
	}
	for _, s := range all {
		labtest.Contains(t, warnings(s), "admin-token is a placeholder")
		if len(s.AdminToken) < 26 || strings.Contains(strings.ToLower(s.AdminToken), "token") {
			t.Errorf("the token is %q", s.AdminToken)
		}
	}
}

func TestPlaceholderAsAParentsPasswordGetsAWarning(t *testing.T) {
	s := loadYAML(t, "parent: http://me:$PASSWORD@parent.test")
	labtest.Contains(t, warnings(s), "the password for the parent parent.test looks like a placeholder")
	labtest.Equal(t, "warnings", warnings(loadYAML(t, "parent: http://me:pa$$word@parent.test")), "")
}

func TestTokenFromAnExampleGetsAWarning(t *testing.T) {
	for _, token := range []string{"CHANGEME", "replace_me", "your-token-here"} {
		labtest.Contains(t, warnings(load(t, "admin-token="+token)), "anyone can guess")
	}
	labtest.Equal(t, "warnings", warnings(load(t, "admin-token=exchangement")), "")
}
