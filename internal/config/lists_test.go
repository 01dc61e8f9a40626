package config

import (
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// loadWithList loads a configuration beside which lies a file named "list".
func loadWithList(t *testing.T, config, list string) (*Settings, error) {
	t.Helper()
	dir := t.TempDir()
	writeFile(t, dir, "list", list)
	return newLoader(t, "config="+writeFile(t, dir, "c.yaml", config)).Load(nil)
}

// reaches reports whether a request for host, which leads to addr, passes the rules.
func reaches(s *Settings, host, addr string) bool {
	req := policy.Request{Client: netip.MustParseAddr("10.1.2.3"), User: "ann", Host: host, Port: 443}
	to := netip.AddrPortFrom(netip.MustParseAddr(addr), 443)
	return s.Policy().Decide(req).Action != policy.Deny && s.Policy().CheckAddr(req, to).Action != policy.Deny
}

func TestAddressesInAListJudgeWhereNamesLead(t *testing.T) {
	const denyRest = ", {action: deny}]"
	for _, tt := range []struct {
		config, list, host, addr string
		want                     bool
	}{
		{"deny-file: list", "10.0.0.7", "a.test", "10.0.0.7", false},
		{"deny-file: list", "10.0.0.7", "a.test", "64:ff9b::a00:7", false},
		{"deny-file: list", "10.0.0.7", "a.test", "10.0.0.8", true},
		{"deny-file: list", "10.0.0.7:443", "a.test", "10.0.0.7", false},
		{"deny-file: list", "10.0.0.7:80", "a.test", "10.0.0.7", true},
		{"deny-file: list", "a.test\n10.0.0.0/24", "a.test", "10.9.9.9", false},
		{"deny-file: list", "10.0.0.7 b.test", "a.test", "10.0.0.7", true},
		{"deny-file: list\nallow: a.test\nallow-net: 10.0.0.7", "10.0.0.0/24", "a.test", "10.0.0.7", false},
		{"rules: [{action: deny, users: ann, hosts-file: list}]", "10.0.0.7", "a.test", "10.0.0.7", false},
		{"rules: [{action: deny, users: bob, hosts-file: list}]", "10.0.0.7", "a.test", "10.0.0.7", true},
		{"rules: [{action: deny, networks: 10.1.0.0/16, hosts-file: list}]", "10.0.0.0/8", "a.test", "10.0.0.7", true},
		{"rules: [{action: deny, networks: 10.1.0.0/16, hosts-file: list}]", "10.0.0.0/8", "a.test", "10.1.0.7", false},

		{"allow-file: list", "10.0.0.0/24", "a.test", "10.0.0.7", true},
		{"allow-file: list", "10.0.0.0/24", "a.test", "10.0.1.7", false},
		{"allow-file: list", "a.test\n10.0.0.0/24", "a.test", "10.0.1.7", true},
		{"allow-file: list\ndeny: a.test", "10.0.0.0/24", "a.test", "10.0.0.7", false},
		{"allow-file: list\nprivate: deny", "10.0.0.0/24", "a.test", "10.0.0.7", false},
		{"allow-file: list", "10.0.0.7", "10.0.0.7", "10.0.0.7", true},
		{"allow-file: list", "10.0.0.7", "a.test", "10.0.0.7", false},
		{"rules: [{action: allow, require-sni: true, hosts-file: list}" + denyRest, "10.0.0.0/24", "a.test", "10.0.0.7", false},
		{"rules: [{action: report, hosts-file: list}" + denyRest, "10.0.0.7", "a.test", "10.0.0.7", false},
		{"rules: [{action: report, hosts-file: list}, {action: deny, networks: 10.0.0.0/8}]", "10.0.0.7", "a.test", "10.0.0.7", false},
	} {
		s, err := loadWithList(t, tt.config, tt.list)
		labtest.Check(t, err)
		if reaches(s, tt.host, tt.addr) != tt.want {
			t.Errorf("%+v does not hold", tt)
		}
	}
}

func TestBadLineWarnsOnceInADenyListAndFailsAnAllowList(t *testing.T) {
	const list = "a.test\nb..test\nhttps://c.test/ads"
	s, err := loadWithList(t, "deny-file: list\nrules: [{hosts-file: ./list, users: ann, action: report}]", list)
	labtest.Check(t, err)
	labtest.Equal(t, "the warnings", strings.Count(fmt.Sprint(s.Warnings), "list:2: skipped 2 lines"), 1)
	labtest.Equal(t, "a.test", decide(s, "", "a.test"), "deny by deny")

	for _, config := range []string{"allow-file: list", "rules: [{hosts-file: list, action: deny}, {hosts-file: list, action: allow}]"} {
		_, err := loadWithList(t, config, list)
		labtest.Contains(t, fmt.Sprint(err), `list:2: cannot use "b..test"`)
	}
}

func TestExceptionDoesNotReachBeyondItsFile(t *testing.T) {
	s := load(t, "deny=x.a.test",
		"deny-file="+labtest.File(t, "one", "||a.test^\n@@||x.a.test^\n@@||y.a.test^\n@@||z.a.test^"),
		"deny-file="+labtest.File(t, "two", "y.a.test"))
	for host, want := range map[string]string{"x.a.test": "deny by deny", "y.a.test": "deny by deny", "z.a.test": "allow"} {
		labtest.Equal(t, host, decide(s, "", host), want)
	}
}

func TestClientsComeFromAFile(t *testing.T) {
	s, err := loadWithList(t, "clients: 127.0.0.1\nclients-file: list", "# office\n10.1.0.0/16\n::1")
	labtest.Check(t, err)
	labtest.Equal(t, "clients", fmt.Sprint(s.Clients), "[127.0.0.1/32 10.1.0.0/16 ::1/128]")

	for list, want := range map[string]bool{"10.1.0.0/16": true, "10.2.0.0/16": false} {
		s, err := loadWithList(t, "rules: [{action: allow, clients-file: list}]", list)
		labtest.Check(t, err)
		labtest.Equal(t, list, reaches(s, "a.test", "10.0.0.7"), want)
	}
}

func TestFaultyFileOfClientsIsRefused(t *testing.T) {
	for list, cause := range map[string]string{
		"# 10.0.0.0/8":           "no address or network",
		"10.0.0.0/8\na.test":     "only addresses and networks",
		"10.0.0.0/8\n10.0.0.0/x": "list:2: ",
	} {
		for _, config := range []string{"clients-file: list", "rules: [{action: allow, clients-file: list}]"} {
			_, err := loadWithList(t, config, list)
			labtest.Contains(t, fmt.Sprint(err), cause)
		}
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // which empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestListNamedByManyRulesIsHeldOnce(t *testing.T) {
	names := make([]string, 20_000)
	for i := range names {
		names[i] = fmt.Sprintf("ads%d.test", i)
	}
	inline := "[" + strings.Join(names, ", ") + "]"
	for first, further := range map[string]string{
		"- {action: deny, hosts-file: list}\n":            "- {action: allow, hosts-file: list, hosts: a.test}\n",
		"- {action: deny, hosts: &ads " + inline + "}\n":  "- {action: deny, hosts: *ads}\n",
		"- &rule {action: deny, hosts: " + inline + "}\n": "- {<<: *rule, users: ann}\n",
	} {
		held := func(rules int) int64 {
			before := liveHeap()
			s, err := loadWithList(t, "rules:\n"+first+strings.Repeat(further, rules), strings.Join(names, "\n"))
			after := liveHeap()
			labtest.Check(t, err)
			last := policy.Policy{Rules: s.Rules[rules:]}
			if last.Decide(policy.Request{User: "ann", Host: "ads7.test"}).Rule == "" {
				t.Errorf("the last rule does not have the list: %s", further)
			}
			return after - before
		}
		one, many := held(0), held(200)
		if many > 10*one { // copies would take 200 times as much
			t.Errorf("one rule takes %d bytes, and 200 more take %d: %s", one, many, further)
		}
	}
}

func TestYAMLPastItsLimitsIsRefused(t *testing.T) {
	nested := "a0: &a0 [x, x]\n"
	merged := "m0: &m0 {k0: x}\n"
	for i := 1; i < 3000; i++ {
		nested += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i, i-1)
		merged += fmt.Sprintf("m%d: &m%[1]d {k%[1]d: x, <<: *m%d}\n", i, i-1)
	}
	users := strings.Repeat("ann,", 10_000) + "bob"
	const expands = "c.yaml: its aliases expand to more than 64 MiB"
	for _, tt := range []struct{ text, cause string }{
		{nested, expands},
		{merged, expands},
		{"rules: &self [*self]", expands},
		{"rules: [&self {<<: *self}]", expands},
		{"rules:\n- &r {action: deny, users: [" + users + "]}\n" + strings.Repeat("- *r\n", 1000), expands},
		{"rules:\n- &r {action: deny, users: '" + users + "'}\n" + strings.Repeat("- *r\n", 1000), expands},
		{"deny: [" + strings.Repeat("a,", maxValues) + "]", "c.yaml: more than 500000 values"},
		{"deny:\n" + strings.Repeat("- a\n", maxValues), "c.yaml: more than 500000 values"},
	} {
		_, err := parseYAML("c.yaml", tt.text)
		labtest.Contains(t, fmt.Sprint(err), tt.cause)
	}
}
