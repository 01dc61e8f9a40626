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

func load(environ []string, args ...string) (*Settings, error) {
	s := New()
	_, given, err := s.Flags.Parse(args)
	if err != nil {
		return nil, err
	}
	return s, s.Complete(given, environ)
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	file := labtest.File(t, "c.yaml", "upgrade: off\nprivate: deny\nhistory: 7\nno-svcb: [file.test]\ndns: 127.0.0.3\nPProf: Yes\nrecords: local.zone\n")
	s, err := load([]string{"SVCBPROXY_CONFIG=" + file, "SVCBPROXY_UPGRADE=redirect", "SVCBPROXY_PRIVATE=allow", "SVCBPROXY_SERVICE_HOST=x", "SVCBPROXY_PORT=x",
		"SVCBPROXY_DNS=tls://dns.test#127.0.0.1,::1, corp.test=127.0.0.2"}, "--upgrade=originate", "--no-svcb", "a.test", "--no-svcb", "b.test")
	labtest.Check(t, err)
	labtest.Equal(t, "settings", fmt.Sprintf("%s %s %d %v %q %v", s.Upgrade, s.Private, s.History, s.NoSVCB, s.DNS.Servers, s.Pprof),
		`originate allow 7 [a.test b.test] ["tls://dns.test#127.0.0.1,::1" "corp.test=127.0.0.2"] true`)
	labtest.Equal(t, "a path in the file", s.DNS.RecordsFile, filepath.Join(filepath.Dir(file), "local.zone"))
}

func TestErrorsGiveFileLineAndASuggestion(t *testing.T) {
	for text, want := range map[string]string{
		"lisen: x":                           `c.yaml:2: unknown or unsupported key "lisen"; did you mean listen?`,
		"access_log: x":                      "did you mean access-log?",
		"upgrade: redirct":                   `c.yaml:2: upgrade: "redirct" is not one of auto, redirect, originate, off; did you mean redirect?`,
		"idle-timeout: 30":                   "c.yaml:2: idle-timeout: \"30\" is not a time",
		"clients:\n- 10.0.0.0/8\n- 10/8":     "c.yaml:4: clients: bad network",
		`htpasswd: ""`:                       "c.yaml:2: htpasswd: the value is empty",
		`admin-token: ""`:                    "c.yaml:2: admin-token: the value is empty",
		"admin-token: #hunter2":              "c.yaml:2: admin-token is empty",
		"admin-token: *hunter2":              "put it in quotes",
		"parent:http://me:hunter2@a.test: x": `c.yaml:2: unknown or unsupported key "parent"`,
		"<<: 1":                              `c.yaml:2: unknown or unsupported key "<<"`,
		"allow: 10.0.0.0/8":                  "--allow-net",
		"access-log: -":                      "need quotes",
		"listen: [::1]:3128":                 "need quotes",
		"allow: []":                          "c.yaml:2: allow is empty",
		"# caf\xe9":                          "c.yaml:2: this line is in a legacy code page",
		"history: 2":                         "c.yaml:2: history is given twice",
		"upgrade: [off]":                     "c.yaml:2: upgrade takes one value",
		"allow:\n- *.a.test":                 "needs quotes",
		"parent: ftp://me:hunter2@a.test":    "c.yaml:2: parent: a parent is",
		"---\nupgrade: off":                  "c.yaml:2: a second YAML document",
		"rules:\n- hosts: a.test":            "c.yaml:3: the rule needs an action",
		"rules:\n- action: deny\n  host: a":  "c.yaml:4: unknown or unsupported key \"host\"; did you mean hosts?",
		"rules:\n- action: allow\n  users:":  "c.yaml:4: users is empty",
		"rules:\n- {action: allow, networks: 10.0.0.0/8, no-svcb: true}": "cannot set options",
		"rules:\n- {action: deny, ports: 9-1}":                           "not a port",
	} {
		_, err := load(nil, "--config", labtest.File(t, "c.yaml", "history: 1\n"+text))
		if labtest.Contains(t, fmt.Sprint(err), want); strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Error(err)
		}
	}
	_, err := load([]string{"SVCBPROXY_HTPASSWRD=x"})
	labtest.Contains(t, fmt.Sprint(err), "did you mean SVCBPROXY_HTPASSWD?")
}

func TestLikelyAccidentsGetAWarning(t *testing.T) {
	s, err := load(nil, "--config", labtest.File(t, "c.yaml", ""), "--allow-file", labtest.File(t, "list", ""), "--deny", "127.0.0.2")
	labtest.Check(t, err)
	labtest.Contains(t, fmt.Sprint(s.Warnings), "c.yaml is empty", `"allow" is empty`, "--deny-net does")
}

func decide(s *Settings, role, host string) string {
	decision := s.Policy().Decide(policy.Request{Role: role, Host: host, Port: 443})
	return fmt.Sprint(decision.Action, " ", decision.Rule)
}

func TestOrderOfRules(t *testing.T) {
	file := labtest.File(t, "c.yaml", "rules:\n- action: allow\n  hosts-file: list\n- {name: later, action: deny, hosts: c.test}")
	labtest.Check(t, os.WriteFile(filepath.Join(filepath.Dir(file), "list"), []byte("a.test\nb.test"), 0o600))
	s, err := load(nil, "--config", file, "--deny", "a.test", "--allow", "c.test,d.test")
	labtest.Check(t, err)
	for host, want := range map[string]string{"a.test": "deny deny", "b.test": "allow c.yaml:2", "c.test": "deny later", "d.test": "allow allow", "e.test": "deny unmatched"} {
		labtest.Equal(t, host, decide(s, "", host), want)
	}
	s, err = load(nil, "--deny", "a.test")
	labtest.Check(t, err)
	labtest.Equal(t, "with nothing allowed by name", decide(s, "", "e.test"), "allow ")
}

func TestCommasInNames(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "Acme, Inc")
	labtest.Check(t, os.Mkdir(dir, 0o700))
	for name, text := range map[string]string{"list": "b.test", "c.yaml": `{deny-file: list, rules: [{name: x, action: deny, roles: ["Doe, Jane"]}]}`} {
		labtest.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	s, err := load(nil, "--config", filepath.Join(dir, "c.yaml"))
	labtest.Check(t, err)
	labtest.Equal(t, "decisions", decide(s, "Doe, Jane", "a.test")+", "+decide(s, "Jane", "a.test")+", "+decide(s, "", "b.test"), "deny x, allow , deny deny")
}

func TestMergeKeys(t *testing.T) {
	s, err := load(nil, "--smokescreen-acl", labtest.File(t, "acl.yaml",
		"version: v1\nservices:\n- &a {name: a, project: p, action: enforce, allowed_domains: [a.test]}\n- &b {name: b, <<: *a}\n- {<<: [*b, *a], name: c}"))
	labtest.Check(t, err)
	labtest.Equal(t, "decision", decide(s, "c", "a.test"), "allow service c allowed_domains")
}

const acl = `---
version: v1
services:
  - name: Billing
    project: money
    action: enforce
    allowed_domains: [pay.test, "*.bank.test", banned.test]
  - {name: crawler, project: search, action: open}
  - {name: new, project: search, action: report, allowed_domains: []}
global_allow_list: [status.test, both.test]
global_deny_list: [banned.test, both.test]
`

func TestSmokescreenPrecedence(t *testing.T) {
	s, err := load(nil, "--smokescreen-acl", labtest.File(t, "acl.yaml", acl+"default: {project: other, action: enforce, allowed_domains: [docs.test]}"))
	labtest.Check(t, err)
	for request, want := range map[string]string{
		"Billing banned.test": "allow service Billing allowed_domains", "Billing x.bank.test": "allow service Billing allowed_domains",
		"Billing both.test": "deny global_deny_list", "Billing status.test": "allow global_allow_list",
		"Billing bank.test": "deny service Billing enforce", "Billing docs.test": "deny service Billing enforce",
		"crawler any.test": "allow service crawler open", "crawler banned.test": "deny global_deny_list", "new any.test": "report service new report",
		"stranger docs.test": "allow default allowed_domains", " pay.test": "deny default enforce",
	} {
		role, host, _ := strings.Cut(request, " ")
		labtest.Equal(t, request, decide(s, role, host), want)
	}
	s, err = load(nil, "--smokescreen-acl", labtest.File(t, "acl.yaml", acl))
	labtest.Check(t, err)
	labtest.Contains(t, decide(s, "stranger", "status.test"), "deny")
}

func TestSmokescreenErrors(t *testing.T) {
	for want, text := range map[string]string{
		`acl.yaml:7: unknown or unsupported key "mitm_domains"`: strings.Replace(acl, "    allowed_domains", "    mitm_domains: []\n    allowed_domains", 1),
		`"v2" is not one of v1`:                                 "version: v2", "version: v1": "services: []", "listed twice": strings.Replace(acl, "crawler", "new", 1),
		"needs an action": strings.Replace(acl, ", action: open", "", 1),
	} {
		_, err := load(nil, "--smokescreen-acl", labtest.File(t, "acl.yaml", text))
		labtest.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzYAML(f *testing.F) {
	f.Add(acl)
	f.Add("allow: &a [a.test]\ndeny: *a\nscheme: 1=x\nrules:\n- {action: deny, ports: [1-2], networks: '::/0'}")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "file") { // a rule would read it
			return
		}
		root, err := parseYAML("f", text)
		errs := []error{err}
		if err == nil {
			_, err = smokescreenRules(root)
			errs = append(errs, err, New().applyFile(root, nil))
		}
		for _, err := range errs {
			if err != nil && !strings.HasPrefix(err.Error(), "f:") {
				t.Fatalf("the error names no file: %v", err)
			}
		}
	})
}
