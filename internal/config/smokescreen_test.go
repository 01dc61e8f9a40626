package config

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const exampleACL = `---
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

// aclFlag writes an ACL to a file, and returns the flag that names it.
func aclFlag(t *testing.T, text string) string {
	t.Helper()
	return "smokescreen-acl=" + labtest.File(t, "acl.yaml", text)
}

func TestSmokescreenPrecedence(t *testing.T) {
	s := load(t, aclFlag(t, exampleACL+"default: {project: other, action: enforce, allowed_domains: [docs.test]}"))
	for _, tt := range []struct{ role, host, want string }{
		{"Billing", "banned.test", "allow by service Billing allowed_domains"},
		{"Billing", "x.bank.test", "allow by service Billing allowed_domains"},
		{"Billing", "both.test", "deny by global_deny_list"},
		{"Billing", "status.test", "allow by global_allow_list"},
		{"Billing", "bank.test", "deny by service Billing enforce"},
		{"Billing", "docs.test", "deny by service Billing enforce"},
		{"crawler", "any.test", "allow by service crawler open"},
		{"crawler", "banned.test", "deny by global_deny_list"},
		{"new", "any.test", "report by service new report"},
		{"unlisted", "docs.test", "allow by default allowed_domains"},
		{"", "pay.test", "deny by default enforce"},
	} {
		labtest.Equal(t, tt.role+" to "+tt.host, decide(s, tt.role, tt.host), tt.want)
	}
}

func TestSmokescreenDeniesAnUnlistedRoleWithoutADefault(t *testing.T) {
	s := load(t, aclFlag(t, exampleACL))
	labtest.Equal(t, "decision", decide(s, "unlisted", "status.test"), "deny by no service for the role, and no default")
}

func TestMergeKeysBringTheEntriesThatAMappingLacks(t *testing.T) {
	s := load(t, aclFlag(t, `
version: v1
services:
- &a {name: a, project: p, action: enforce, allowed_domains: [a.test]}
- &b {name: b, <<: *a}
- {<<: [*b, *a], name: c}
`))
	labtest.Equal(t, "decision", decide(s, "c", "a.test"), "allow by service c allowed_domains")
}

func TestSmokescreenErrors(t *testing.T) {
	edited := func(from, to string) string { return strings.Replace(exampleACL, from, to, 1) }
	for _, tt := range []struct{ text, want string }{
		{"version: v2", `"v2" is not one of v1`},
		{"services: []", "starts with version: v1"},
		{edited("project: money", "mitm_domains: []"), `acl.yaml:5: unknown or unsupported key "mitm_domains"`},
		{edited("crawler", "new"), "listed twice"},
		{edited(", action: open", ""), "needs an action"},
	} {
		labtest.Contains(t, loadError(t, nil, aclFlag(t, tt.text)), tt.want)
	}
}
