package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// loadYAML returns the settings for a configuration file and some variables.
func loadYAML(t *testing.T, text string, environ ...string) *Settings {
	t.Helper()
	s, err := newLoader(t, "config="+labtest.File(t, "c.yaml", text)).Load(environ)
	labtest.Check(t, err)
	return s
}

func warnings(s *Settings) string { return strings.Join(s.Warnings, "\n") }

func TestEmptyGateIsRefusedInEveryForm(t *testing.T) {
	for _, name := range gates {
		if NewLoader().Flags.Find(name).Set("") == nil {
			t.Errorf("--%s takes an empty value", name)
		}
		for _, blank := range []string{"", " "} {
			labtest.Contains(t, loadError(t, []string{variableOf(name) + "=" + blank}), variableOf(name))
		}
		for _, empty := range []string{"", `""`, "~", "[]", "# gone", "${UNSET:-}"} {
			labtest.Contains(t, loadError(t, nil, "config="+labtest.File(t, "c.yaml", name+": "+empty)), "c.yaml:1: "+name)
		}
	}
}

func TestEmptyRestrictionIsNeverSilent(t *testing.T) {
	for _, name := range restrictions {
		if NewLoader().Flags.Find(name).Set("") == nil {
			t.Errorf("--%s takes an empty value", name)
		}
		s, err := NewLoader().Load([]string{variableOf(name) + "="})
		labtest.Check(t, err)
		labtest.Contains(t, warnings(s), variableOf(name)+" is empty")
		if name != "config" {
			labtest.Contains(t, warnings(loadYAML(t, name+":")), "c.yaml:1: "+name+" is empty")
		}
	}
}

func TestEmptyVariableLeavesTheFilesValue(t *testing.T) {
	s := loadYAML(t, "allow: a.test", "SVCBPROXY_ALLOW=")
	labtest.Equal(t, "decision", decide(s, "", "b.test"), "deny by unmatched")
}

func TestLostValuesGetAWarning(t *testing.T) {
	file := "config=" + labtest.File(t, "c.yaml", "deny: a.test\ndeny-net: 10.0.0.0/8")
	loader := newLoader(t, file, "deny=b.test", "private=deny", "private=allow", "history=1", "history=2")
	s, err := loader.Load([]string{"SVCBPROXY_DENY=c.test", "SVCBPROXY_DENY_NET=127.0.0.2"})
	labtest.Check(t, err)
	labtest.Contains(t, warnings(s),
		"--private is given twice",
		"SVCBPROXY_DENY: this deny list is not in force, because --deny replaces it",
		"c.yaml:1: this deny list is not in force",
		"c.yaml:2: this deny-net list is not in force, because SVCBPROXY_DENY_NET replaces it")
	labtest.Equal(t, "warnings", len(s.Warnings), 4)
}

func TestVariableThatNothingReadsGetsAWarning(t *testing.T) {
	s := loadYAML(t, "history: ${SVCBPROXY_KEPT_LINES}", "SVCBPROXY_KEPT_LINES=5",
		"SVCBPROXY_ALLOWED_HOSTS=a.test", "svcbproxy_deny=a.test", "SVCB_PROXY_HTPASSWD=x",
		"SVCBPROXY_PORT_3128_TCP_ADDR=x", "SVCBPROXY_SERVICE_PORT_ADMIN=1", "SVCBPROXY=x")
	labtest.Contains(t, warnings(s), "SVCBPROXY_ALLOWED_HOSTS is no setting", "mean SVCBPROXY_DENY?", "mean SVCBPROXY_HTPASSWD?")
	labtest.Equal(t, "warnings", len(s.Warnings), 3)
}

func TestFoldedNamesAreEachDenied(t *testing.T) {
	for _, names := range []string{
		"\n    ana\n    bo", "ana bo", "[ana bo]", "\n    -ana\n    -bo", "\n    - ana\n      - bo",
		"|\n    ana\n    bo", ">\n    ana\n    bo", "ana;bo", "[“ana”, bo\u200b]",
	} {
		s := loadYAML(t, "rules:\n- name: r\n  action: deny\n  roles: "+names)
		labtest.Contains(t, warnings(s), "roles: YAML reads")
		for role, want := range map[string]string{"ana": "deny by r", "bo": "deny by r", "cy": "allow"} {
			labtest.Equal(t, fmt.Sprintf("%s in %q", role, names), decide(s, role, "a.test"), want)
		}
	}
}

func TestNameWithASpaceAllowsOnlyThatName(t *testing.T) {
	s := loadYAML(t, "rules: {name: r, action: allow, roles: Build Server}")
	labtest.Equal(t, "the name", decide(s, "Build Server", "a.test"), "allow by r")
	labtest.Equal(t, "a word of it", decide(s, "Server", "a.test"), "deny by unmatched")

	quoted := loadYAML(t, `rules: {action: deny, roles: "Build Server"}`)
	labtest.Equal(t, "a word of a quoted name", decide(quoted, "Server", "a.test"), "allow")
	labtest.Equal(t, "warnings", warnings(quoted), "")
}

func TestHostWithItsDashAttachedIsDenied(t *testing.T) {
	for _, s := range []*Settings{
		loadYAML(t, "deny:\n  -a.test"),
		loadYAML(t, "rules:\n- action: deny\n  hosts:\n    -a.test"),
		load(t, aclFlag(t, "version: v1\ndefault: {action: open}\nglobal_deny_list:\n  -a.test")),
	} {
		labtest.Contains(t, decide(s, "", "a.test"), "deny by")
		labtest.Contains(t, warnings(s), `"-a.test" as one item`)
	}
}

func TestOptionWithoutAValueIsOn(t *testing.T) {
	s := loadYAML(t, "rules:\n- action: allow\n  require-sni:\n  refuse-cleartext:\n  parent:")
	labtest.Equal(t, "options", s.Rules[0].Options, policy.Options{RequireSNI: true, RefuseCleartext: true})
	labtest.Contains(t, warnings(s), "require-sni: false", "refuse-cleartext: false", "c.yaml:5: parent is empty")
}

func TestOddNetworksGetAWarning(t *testing.T) {
	for text, want := range map[string]string{
		"clients: 10.1.2.3/8":                          "the whole network 10.0.0.0/8",
		"deny-net: 10.0.0.0":                           "one address",
		"rules: {action: deny, networks: 0.0.0.0}":     "one address",
		"proxy-protocol: 0.0.0.0/0":                    "every client",
		"rules: {action: allow, clients: 'fd00::1/8'}": "the whole network fd00::/8",
	} {
		labtest.Contains(t, warnings(loadYAML(t, text)), want)
	}
	labtest.Equal(t, "warnings", warnings(loadYAML(t, "clients: [10.0.0.0/8, 127.0.0.1, '::1', 0.0.0.0/0]")), "")
}

func TestEmptyRulesDenyUnlessUnmatchedIsSet(t *testing.T) {
	for _, text := range []string{"rules:\n# - {action: allow}", "rules: []"} {
		s := loadYAML(t, text)
		labtest.Equal(t, text, decide(s, "", "a.test"), "deny by unmatched")
		labtest.Contains(t, warnings(s), "unmatched: allow")
		labtest.Equal(t, text, decide(loadYAML(t, text, "SVCBPROXY_UNMATCHED=allow"), "", "a.test"), "allow")
	}
}

func TestDefaultAction(t *testing.T) {
	for text, want := range map[string]string{
		"deny: a.test":                       "allow what no rule matches; private addresses are not guarded",
		"allow: a.test\nprivate: deny":       "deny what no rule matches; private addresses are denied",
		"rules: {name: all, action: report}": "report what no other rule matches (rule: all); private addresses are not guarded",
	} {
		labtest.Equal(t, text, loadYAML(t, text).DefaultAction(), want)
	}
}

func TestSmokescreenDeniesPrivateDestinationsUnlessTold(t *testing.T) {
	acl := aclFlag(t, exampleACL)
	s := load(t, acl)
	labtest.Equal(t, "by default", s.Policy().Guard.AllowPrivate, false)
	labtest.Contains(t, warnings(s), "private: allow")
	labtest.Equal(t, "when told", load(t, acl, "private=allow").Policy().Guard.AllowPrivate, true)
	labtest.Equal(t, "warnings once confirmed", warnings(load(t, acl, "private=deny")), "")
}

func TestSmokescreenStarComesAfterTheGlobalDenyList(t *testing.T) {
	for _, star := range []string{"*", "*:443", " * "} {
		domains := fmt.Sprintf("action: enforce, allowed_domains: [%q, own.test]}\n", star)
		roles := "services:\n- {name: job, " + domains + "default: {" + domains
		s := load(t, aclFlag(t, "version: v1\nglobal_deny_list: [bad.test, own.test]\n"+roles))
		for _, role := range []string{"job", "unlisted"} {
			labtest.Equal(t, "a denied host", decide(s, role, "bad.test"), "deny by global_deny_list")
			labtest.Contains(t, decide(s, role, "own.test"), "allow by")
			labtest.Contains(t, decide(s, role, "any.test"), "allow by")
		}
		labtest.Contains(t, warnings(s), `refuses "*"`)
	}
}

func TestUnmatchedThatNothingReachesGetsAWarning(t *testing.T) {
	s := load(t, aclFlag(t, "version: v1\ndefault: {action: open}"), "unmatched=deny")
	labtest.Contains(t, warnings(s), `unmatched: deny has no effect, because the rule "default open"`)
}

func TestGuardThatDoesNothingGetsAWarning(t *testing.T) {
	emptyList := labtest.File(t, "list", "# nothing was downloaded")
	labtest.Contains(t, warnings(load(t, "deny=a.test", "deny-file="+emptyList)), emptyList+" is empty")
	for _, s := range inEveryForm(t, "tls-client-auth", "require") {
		labtest.Contains(t, warnings(s), "no effect without tls-client-ca")
	}
}

func TestPatternThatMatchesLessThanItSeemsGetsAWarning(t *testing.T) {
	warningsFor := func(keys string) string { return warnings(loadYAML(t, "rules: [{"+keys+"}]")) }
	labtest.Contains(t, warningsFor("action: deny, hosts: a.test:80, ports: 443"), "a.test:80 can never match")
	labtest.Contains(t, warningsFor("action: deny, hosts: [a.test, 10.0.0.1]"), "does not stop names")
	labtest.Equal(t, "warnings", warningsFor("action: allow, hosts: [10.0.0.1, a.test:81], ports: 80-90"), "")
}
