package config

import (
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A runningConfig is a configuration file, and the settings that a proxy would have from it.
type runningConfig struct {
	*Settings
	t      *testing.T
	dir    string
	loader *Loader
}

func startWith(t *testing.T, dir, text string) *runningConfig {
	t.Helper()
	loader := newLoader(t, "config="+writeFile(t, dir, "c.yaml", text))
	s, err := loader.Load(nil)
	labtest.Check(t, err)
	return &runningConfig{Settings: s, t: t, dir: dir, loader: loader}
}

// reload keeps the old settings after an error.
func (r *runningConfig) reload(text string) error {
	writeFile(r.t, r.dir, "c.yaml", text)
	s, err := r.loader.Reload(nil, r.Settings)
	if err == nil {
		r.Settings = s
	}
	return err
}

func TestRevokingTheLastAllowRuleTakesEffectAndOpensNothing(t *testing.T) {
	r := startWith(t, t.TempDir(), "deny: ads.test\nallow: a.test")
	for range 2 {
		labtest.Check(t, r.reload("deny: ads.test"))
		labtest.Equal(t, "the revoked host", decide(r.Settings, "", "a.test"), "deny by unmatched")
		labtest.Contains(t, warnings(r.Settings), "unmatched: deny", "unmatched: allow")
	}
	for _, text := range []string{"unmatched: allow", "deny: ads.test"} {
		labtest.Check(t, r.reload(text))
		labtest.Equal(t, "once the operator has said so", decide(r.Settings, "", "a.test"), "allow")
	}
}

func TestRemovingTheACLOpensNothing(t *testing.T) {
	dir := t.TempDir()
	r := startWith(t, dir, "smokescreen-acl: "+filepath.Base(writeFile(t, dir, "acl.yaml", "version: v1")))
	labtest.Check(t, r.reload("history: 1"))
	labtest.Equal(t, "decision", decide(r.Settings, "", "a.test"), "deny by unmatched")
	labtest.Equal(t, "private destinations pass", r.Policy().Guard.AllowPrivate, false)
}

func TestReloadRefusesToDropAGuard(t *testing.T) {
	for name, value := range map[string]string{
		"clients": "127.0.0.1", "transparent-clients": "127.0.0.1", "htpasswd": "users", "tls-client-ca": "ca", "admin-token": "t",
	} {
		r := startWith(t, t.TempDir(), name+": "+value)
		labtest.ErrorContains(t, r.reload("history: 1"), name+" is gone")
		labtest.ErrorContains(t, r.reload("# nothing"), "is now empty")
	}
}

func TestReloadRefusesAnEmptiedRestrictionAndWarnsOfARemovedOne(t *testing.T) {
	for name, value := range map[string]string{"unmatched": "deny", "private": "deny", "parent": "http://parent.test"} {
		r := startWith(t, t.TempDir(), name+": "+value)
		labtest.ErrorContains(t, r.reload(name+": # "+value), name+" is", "empty")
		labtest.Check(t, r.reload("history: 1"))
		labtest.Contains(t, warnings(r.Settings), "write "+name+": ")
	}
}

func TestLiftingTheLastDenialTakesEffect(t *testing.T) {
	r := startWith(t, t.TempDir(), "deny:\n- a.test")
	labtest.Check(t, r.reload("deny:\n# - a.test"))
	labtest.Equal(t, "decision", decide(r.Settings, "", "a.test"), "allow")
}

func TestReloadRefusesADenyListThatWasTruncated(t *testing.T) {
	for _, config := range []string{"deny-file: list", "rules: [{action: deny, hosts-file: list}]"} {
		dir := t.TempDir()
		writeFile(t, dir, "list", "a.test")
		r := startWith(t, dir, config)

		writeFile(t, dir, "list", "")
		labtest.ErrorContains(t, r.reload(config), "list is now empty")

		writeFile(t, dir, "list", "# none")
		labtest.Check(t, r.reload(config))
		labtest.Equal(t, "decision", decide(r.Settings, "", "a.test"), "allow")
	}
}

func TestCommentingOutAConditionOpensNothingOnAReload(t *testing.T) {
	for before, after := range map[string]string{
		"- action: allow\n  hosts: a.test":                    "- action: allow\n#  hosts: a.test",
		"- action: allow\n  hosts:\n  - a.test\n  ports: 443": "- action: allow\n  # hosts:\n  # - a.test\n  ports: 443",
		"- hosts: a.test\n  action: allow":                    "#- hosts: a.test\n  action: allow",
		"- action: allow\n  users: al\n  hosts: b.test":       "- action: allow\n  #users: al\n  hosts: b.test",
	} {
		r := startWith(t, t.TempDir(), "rules:\n"+before)
		labtest.ErrorContains(t, r.reload("rules:\n"+after), "is commented out")

		r = startWith(t, t.TempDir(), "rules:\n"+after)
		labtest.Contains(t, warnings(r.Settings), "is commented out")
		labtest.Check(t, r.reload("history: 1\nrules:\n"+after))
	}
}

func TestCommentsThatWidenNoRuleAreQuiet(t *testing.T) {
	const start = "rules:\n- action: allow\n  hosts: a.test\n"
	for _, rest := range []string{
		"  #hosts: b.test", "  #hosts-file: list", "#- action: allow\n#  users: al", "#- users: al\n#  action: allow",
		"history: 1\n#clients: 10.0.0.0/8", "#clients: 10.0.0.0/8", "- action: deny\n  #hosts: b.test", "  # note: for the shop",
	} {
		r := startWith(t, t.TempDir(), start)
		labtest.Check(t, r.reload(start+rest))
		labtest.Equal(t, "warnings after "+rest, warnings(r.Settings), "")
	}
}

func TestReloadWarnsOfARuleThatNowAllowsEverything(t *testing.T) {
	r := startWith(t, t.TempDir(), "rules:\n- action: allow\n  hosts: a.test")
	labtest.Check(t, r.reload("rules:\n- action: allow"))
	labtest.Contains(t, warnings(r.Settings), "is now allowed")
}
