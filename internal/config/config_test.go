package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// newLoader returns a Loader whose command line has the flags, each written as NAME=VALUE.
func newLoader(t *testing.T, flags ...string) *Loader {
	t.Helper()
	loader := NewLoader()
	for _, flag := range flags {
		name, value, _ := strings.Cut(flag, "=")
		labtest.Check(t, loader.Flags.Find(name).Set(value))
	}
	return loader
}

// load returns the settings for the flags and an empty environment.
func load(t *testing.T, flags ...string) *Settings {
	t.Helper()
	s, err := newLoader(t, flags...).Load(nil)
	labtest.Check(t, err)
	return s
}

// loadError returns the message of the error that loading must end in.
func loadError(t *testing.T, environ []string, flags ...string) string {
	t.Helper()
	_, err := newLoader(t, flags...).Load(environ)
	if err == nil {
		t.Fatal("the settings loaded without an error")
	}
	return err.Error()
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// decide returns "ACTION by RULE" for a request to port 443, or only the action if no rule matches.
func decide(s *Settings, role, host string) string {
	decision := s.Policy().Decide(policy.Request{Role: role, Host: host, Port: 443})
	if decision.Rule == "" {
		return string(decision.Action)
	}
	return fmt.Sprintf("%s by %s", decision.Action, decision.Rule)
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	file := labtest.File(t, "c.yaml", `
upgrade: off
private: deny
history: 7
no-svcb: [file.test]
dns: 127.0.0.3
`)
	loader := newLoader(t, "upgrade=originate", "no-svcb=a.test", "no-svcb=b.test")
	s, err := loader.Load([]string{
		"SVCBPROXY_CONFIG=" + file,
		"SVCBPROXY_UPGRADE=redirect",
		"SVCBPROXY_PRIVATE=allow",
		"SVCBPROXY_DNS=127.0.0.1, 127.0.0.2",
	})
	labtest.Check(t, err)
	labtest.Equal(t, "set by all three", s.Upgrade, "originate")
	labtest.Equal(t, "set by a variable and the file", s.Private, "allow")
	labtest.Equal(t, "set by the file", s.History, 7)
	labtest.Equal(t, "a list in flags and the file", fmt.Sprint(s.NoSVCB), "[a.test b.test]")
	labtest.Equal(t, "a list in a variable and the file", fmt.Sprint(s.DNS.Servers), "[127.0.0.1 127.0.0.2]")
}

func TestLoadingAgainRereadsTheFileAndKeepsTheFlags(t *testing.T) {
	dir := t.TempDir()
	file := writeFile(t, dir, "c.yaml", "history: 7\nprivate: deny")
	loader := newLoader(t, "config="+file, "no-svcb=a.test")
	_, err := loader.Load(nil)
	labtest.Check(t, err)

	writeFile(t, dir, "c.yaml", "history: 8")
	s, err := loader.Load(nil)
	labtest.Check(t, err)
	labtest.Equal(t, "the changed key", s.History, 8)
	labtest.Equal(t, "the removed key", s.Private, "auto")
	labtest.Equal(t, "the flag", fmt.Sprint(s.NoSVCB), "[a.test]")
}

func TestUnknownVariableIsAnErrorOnlyIfItLooksLikeATypo(t *testing.T) {
	_, err := NewLoader().Load([]string{"SVCBPROXY_SERVICE_HOST=x", "SVCBPROXY_PORT=x"})
	labtest.Check(t, err)
	labtest.Contains(t, loadError(t, []string{"SVCBPROXY_HTPASSWRD=x"}), "did you mean SVCBPROXY_HTPASSWD?")
}

func TestKeysAndSwitchesTakeAnyLetterCase(t *testing.T) {
	s := load(t, "config="+labtest.File(t, "c.yaml", "PProf: Yes"))
	labtest.Equal(t, "pprof", s.Pprof, true)
}

func TestPathsInTheFileAreRelativeToIt(t *testing.T) {
	dir := t.TempDir()
	s := load(t, "config="+writeFile(t, dir, "c.yaml", "records: local.zone\nintercept-ca: ca\naccess-log: off"))
	labtest.Equal(t, "a file", s.DNS.RecordsFile, filepath.Join(dir, "local.zone"))
	labtest.Equal(t, "a folder", s.InterceptCA, filepath.Join(dir, "ca"))
	labtest.Equal(t, "a keyword", s.AccessLog, "off")
}

func TestFileErrorsGiveTheLineAndAHintButNoSecret(t *testing.T) {
	const secret = "hunter2"
	for _, tt := range []struct{ text, want string }{
		// Keys.
		{"lisen: x", `c.yaml:2: unknown or unsupported key "lisen"; did you mean listen?`},
		{"access_log: x", "did you mean access-log?"},
		{"parent:http://me:hunter2@a.test: x", "c.yaml:2: parent needs a space after its colon"},
		{"<<: 1", `c.yaml:2: unknown or unsupported key "<<"`},
		{"history: 2", "c.yaml:2: history is given twice"},

		// Values.
		{
			"upgrade: redirct",
			`c.yaml:2: upgrade: "redirct" is not one of auto, redirect, originate, off; did you mean redirect?`,
		},
		{"upgrade: [off]", "c.yaml:2: upgrade takes one value"},
		{"idle-timeout: 30", `c.yaml:2: idle-timeout: "30" is not a time`},
		{"clients:\n- 10.0.0.0/8\n- 10/8", "c.yaml:4: clients: bad network"},
		{"allow: 10.0.0.0/8", "--allow-net"},
		{"parent: ftp://me:hunter2@a.test", "c.yaml:2: parent: a parent is"},

		// Empty values that would switch a guard off.
		{`htpasswd: ""`, "c.yaml:2: htpasswd: the value is empty"},
		{`admin-token: ""`, "c.yaml:2: admin-token: the value is empty"},
		{"admin-token: #hunter2", "c.yaml:2: admin-token is empty"},
		{"allow: []", "c.yaml:2: allow is empty"},

		// YAML syntax.
		{"admin-token: *hunter2", "put it in quotes"},
		{"deny:\u00a0a.test\nallow: b.test", "line 2 has a no-break space"},
		{"```", "remove the lines of ```"},
		{"access-log: -", "need quotes"},
		{"listen: [::1]:3128", "need quotes"},
		{"allow:\n- *.a.test", "needs quotes"},
		{"# caf\xe9", "c.yaml:2: this line is in a legacy code page"},
		{"---\nupgrade: off", "c.yaml:2: a second YAML document"},

		// Rules.
		{"rules:\n- hosts: a.test", "c.yaml:3: the rule needs an action"},
		{"rules:\n- action: deny\n  host: a", `c.yaml:4: unknown or unsupported key "host"; did you mean hosts?`},
		{"rules:\n- action: allow\n  users:", "c.yaml:4: users is empty"},
		{"rules:\n- {action: allow, networks: 10.0.0.0/8, no-svcb: true}", "cannot set options"},
		{"rules:\n- {action: deny, ports: 9-1}", "not a port"},
	} {
		t.Run(tt.text, func(t *testing.T) {
			file := labtest.File(t, "c.yaml", "history: 1\n"+tt.text)
			message := loadError(t, nil, "config="+file)
			message = strings.ReplaceAll(message, file, "c.yaml") // the folder is named after the test
			labtest.Contains(t, message, tt.want)
			if strings.Contains(message, secret) {
				t.Errorf("the error shows the secret: %s", message)
			}
		})
	}
}

func TestLikelyAccidentsGetAWarning(t *testing.T) {
	emptyConfig := labtest.File(t, "c.yaml", "")
	emptyList := labtest.File(t, "list", "")
	s := load(t, "config="+emptyConfig, "allow-file="+emptyList, "deny=127.0.0.2")
	labtest.Contains(t, fmt.Sprint(s.Warnings), "c.yaml is empty", `"allow" is empty`, "--deny-net does")
}

func TestFileRulesComeAfterDenyFlagsAndBeforeAllowFlags(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, "list", "a.test\nb.test")
	file := writeFile(t, dir, "c.yaml", `rules:
- {action: allow, hosts-file: list}
- {name: second, action: deny, hosts: c.test}
`)
	s := load(t, "config="+file, "deny=a.test", "allow=c.test,d.test")
	for host, want := range map[string]string{
		"a.test": "deny by deny",
		"b.test": "allow by c.yaml:2",
		"c.test": "deny by second",
		"d.test": "allow by allow",
		"e.test": "deny by unmatched",
	} {
		labtest.Equal(t, host, decide(s, "", host), want)
	}
}

func TestUnmatchedHostsAreAllowedWithoutAnAllowRule(t *testing.T) {
	s := load(t, "deny=a.test")
	labtest.Equal(t, "decision", decide(s, "", "b.test"), "allow")
}

func TestCommasSurviveInQuotedItemsAndTheFilesFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "Acme, Inc")
	labtest.Check(t, os.Mkdir(dir, 0o700))
	writeFile(t, dir, "list", "b.test")
	file := writeFile(t, dir, "c.yaml", `
deny-file: list
rules:
- {name: jane, action: deny, roles: ["Doe, Jane"]}
`)
	s := load(t, "config="+file)
	labtest.Equal(t, "the whole role", decide(s, "Doe, Jane", "a.test"), "deny by jane")
	labtest.Equal(t, "half of the role", decide(s, "Jane", "a.test"), "allow")
	labtest.Equal(t, "a host in the list", decide(s, "", "b.test"), "deny by deny")
}

func TestListsSplitAtCommasExceptInAServersAddresses(t *testing.T) {
	for value, want := range map[string]string{
		"a.test, b.test":           `["a.test" "b.test"]`,
		"a.test,":                  `["a.test"]`,
		",a.test":                  `["" "a.test"]`,
		"ci#1,ci#2":                `["ci#1" "ci#2"]`,
		"127.0.0.1#5335,127.0.0.2": `["127.0.0.1#5335" "127.0.0.2"]`,
		"tls://dns.test#127.0.0.1,::1, corp.test=127.0.0.2": `["tls://dns.test#127.0.0.1,::1" "corp.test=127.0.0.2"]`,
	} {
		labtest.Equal(t, value, fmt.Sprintf("%q", splitItems(value)), want)
	}
}

func FuzzSplitItemsLosesOnlySpaceAndAFinalComma(f *testing.F) {
	f.Add("tls://dns.test#127.0.0.1,::1, corp.test=127.0.0.2,,")
	withoutSpace := func(text string) string { return strings.Join(strings.Fields(text), "") }
	f.Fuzz(func(t *testing.T, value string) {
		joined := strings.Join(splitItems(value), ",")
		labtest.Equal(t, "the items, joined", withoutSpace(joined), strings.TrimSuffix(withoutSpace(value), ","))
	})
}

func FuzzYAML(f *testing.F) {
	f.Add(exampleACL)
	f.Add("deny: ${HOSTS}\nadmin-token: $${A}${B:-c}\nrules: {action: deny, users: -a b, require-sni: }")
	f.Add("allow: &a [a.test]\ndeny: *a\nscheme: 1=x\nrules:\n- {action: deny, ports: [1-2], networks: '::/0'}")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "file") {
			return // hosts-file would read a file of the fuzzer's choice
		}
		checkNamesTheFile := func(err error) {
			if err != nil && !strings.HasPrefix(err.Error(), "fuzz.yaml:") {
				t.Fatalf("the error names no file: %v", err)
			}
		}
		root, err := parseYAML("fuzz.yaml", text)
		checkNamesTheFile(err)
		if err != nil {
			return
		}
		_, err = newSettings().smokescreenRules(root)
		checkNamesTheFile(err)
		s := newSettings()
		checkNamesTheFile(s.expandVariables(root, []string{"HOSTS=a.test,b.test"}))
		checkNamesTheFile(s.applyFile(root, nil))
	})
}
