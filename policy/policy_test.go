package policy

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func hosts(t testing.TB, patterns ...string) *Hosts {
	list := new(Hosts)
	if err := list.Add(patterns...); err != nil {
		t.Fatal(err)
	}
	return list
}

func nets(cidr string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(cidr)} }

func expect(t *testing.T, what string, got Decision, want string) {
	t.Helper()
	if text := strings.TrimSpace(fmt.Sprint(got.Action, " ", got.Rule)); text != want {
		t.Errorf("%s: got %q, want %q", what, text, want)
	}
}

func TestFirstMatchDecides(t *testing.T) {
	p := Policy{Unmatched: Deny, Rules: []Rule{
		{Name: "mail", Action: Deny, Ports: []PortRange{{25, 26}}},
		{Name: "office", Action: Allow, Clients: nets("10.0.0.0/8"), Hosts: hosts(t, "*.a.test")},
		{Name: "ci", Action: Report, Roles: []string{"ci"}},
		{Name: "empty list", Action: Allow, Hosts: new(Hosts)},
		{Name: "known", Action: Allow, Users: []string{"*"}},
	}}
	office := netip.MustParseAddr("::ffff:10.0.0.1")
	for want, req := range map[string]Request{
		"deny mail": {Client: office, Host: "x.a.test", Port: 26}, "allow office": {Client: office, Host: "x.a.test", Port: 27},
		"report ci": {User: "u", Role: "ci", Host: "x.a.test"}, "allow known": {User: "u", Host: "b.test"}, "deny unmatched": {Client: office, Host: "a.test"},
	} {
		expect(t, fmt.Sprint(req), p.Decide(req), want)
	}
}

func TestNamesAndPortsOnTheWay(t *testing.T) {
	p := Policy{Rules: []Rule{
		{Name: "site", Action: Allow, Hosts: hosts(t, "site.test", "fine.cdn.test")},
		{Name: "cdn", Action: Deny, Hosts: hosts(t, "*.cdn.test", "web.test:443", "site.test")},
		{Name: "redis", Action: Deny, Ports: []PortRange{{6379, 6379}}},
		{Name: "rest", Action: Deny, Hosts: hosts(t, "*")},
	}}
	for _, tt := range []struct {
		name string
		port uint16
		want string
	}{
		{"unlisted.test", 443, "allow"}, {"x.cdn.test", 443, "deny cdn"}, {"fine.cdn.test", 443, "allow"}, {"site.test", 8443, "allow"},
		{"site.test", 6379, "deny redis"}, {"fine.cdn.test", 6379, "deny redis"}, {"web.test", 8443, "deny cdn"},
	} {
		got, _ := p.CheckNames(Request{Host: "site.test", Port: 443}, []string{tt.name}, tt.port)
		expect(t, fmt.Sprint(tt), got, tt.want)
	}
}

func TestRulesOnNetworks(t *testing.T) {
	p := Policy{Rules: []Rule{
		{Name: "bad", Action: Deny, Hosts: hosts(t, "bad.test")},
		{Name: "partner", Action: Allow, Networks: nets("8.8.8.0/24")},
		{Name: "site", Action: Allow, Hosts: hosts(t, "site.test")},
		{Name: "rest", Action: Deny},
		{Name: "embargo", Action: Deny, Networks: nets("8.0.0.0/8")},
	}}
	expect(t, "a name denied first", p.Decide(Request{Host: "bad.test"}), "deny bad")
	if decision := p.Decide(Request{Host: "other.test"}); !decision.NeedsAddress() {
		t.Errorf("%+v", decision)
	}
	for request, want := range map[[2]string]string{
		{"other.test", "8.8.8.8"}: "allow partner", {"other.test", "9.9.9.9"}: "deny rest", {"bad.test", "8.8.8.8"}: "deny bad",
		{"site.test", "9.9.9.9"}: "allow", {"site.test", "8.1.1.1"}: "deny embargo", {"site.test", "64:ff9b::801:101"}: "deny embargo",
	} {
		expect(t, fmt.Sprint(request), p.CheckAddr(Request{Host: request[0]}, netip.AddrPortFrom(netip.MustParseAddr(request[1]), 443)), want)
	}
}

func TestGuard(t *testing.T) {
	passes := func(g Guard, addr string) bool {
		return (&Policy{Guard: g}).CheckAddr(Request{}, netip.AddrPortFrom(netip.MustParseAddr(addr), 80)).Action != Deny
	}
	for want, addrs := range map[string]string{
		"true true":   "8.8.8.8 172.32.0.1 192.0.0.9 2606:4700::1 64:ff9b::808:808 2002:808:808::1 2001:3::1",
		"false true":  "127.0.0.1 10.1.1.1 172.31.0.1 192.168.0.1 100.64.0.1 192.0.2.1 198.18.0.1 240.0.0.1 ::1 fd00::1 2001:db8::1 2001::1 100::1 5f00::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:7f00:1::",
		"false false": "169.254.169.254 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe 64:ff9b:1::a9fe:a9fe 2002:a9fe:a9fe:: fe80::1%eth0 fd00:ec2::254 100.100.100.200 0.0.0.0 :: 224.0.0.1 255.255.255.255 ff02::1",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			if got := fmt.Sprint(passes(Guard{}, addr), passes(Guard{AllowPrivate: true}, addr)); got != want {
				t.Errorf("%s passes when private is denied, allowed: %s, want %s", addr, got, want)
			}
		}
	}
	g := Guard{Allow: append(nets("169.254.0.0/16"), nets("8.8.8.8/32")...), Deny: append(nets("169.254.169.254/32"), nets("8.0.0.0/8")...)}
	if got := fmt.Sprint(passes(g, "169.254.0.1"), passes(g, "169.254.169.254"), passes(g, "8.8.8.8"), passes(g, "8.8.4.4")); got != "true false true false" {
		t.Errorf("the longest prefix should decide: %s", got)
	}
}

func listFile(t testing.TB, content string) (*Hosts, error) {
	path := filepath.Join(t.TempDir(), "list")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	list := new(Hosts)
	return list, list.AddFile(path)
}

func TestHostListFiles(t *testing.T) {
	list, err := listFile(t, "\ufeff# ads\r\n127.0.0.1 localhost\r\n0.0.0.0\tAds.test more.test # two\r\n\r\n  *.Below.test.  \r\n")
	for host, want := range map[string]bool{"ads.test": true, "more.test": true, "a.below.test": true, "localhost": false, "0.0.0.0": false} {
		if err != nil || list.set.Match(host, 443) != want {
			t.Errorf("%s: want %v (%v)", host, want, err)
		}
	}
	for _, line := range []string{"a.test b.test", "||a.test^", "https://a.test/"} {
		if _, err := listFile(t, "ok.test\n"+line); !strings.Contains(fmt.Sprint(err), "list:2: ") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func FuzzHostList(f *testing.F) {
	f.Add("0.0.0.0 a.test\n*.b.test:1 # c")
	f.Fuzz(func(t *testing.T, content string) {
		if list, err := listFile(t, content); err == nil && !strings.Contains(content, "*") && list.set.Match("never.listed.invalid", 1) {
			t.Fatalf("%q matches everything", content)
		}
	})
}

func BenchmarkMillionNames(b *testing.B) {
	const size = 1_000_000
	list := new(Hosts)
	asked := make([]string, size)
	for i := range size {
		if err := list.Add(fmt.Sprintf("%ssite%d.example.com", []string{"", "*."}[i%2], i)); err != nil {
			b.Fatal(err)
		}
		asked[i] = fmt.Sprintf("www.site%d.example.com", i*7919%size) // half match, in no order that a cache could follow
	}
	p := Policy{Rules: []Rule{{Action: Deny, Hosts: list}}}
	i, denied := 0, 0
	for b.Loop() {
		if p.Decide(Request{Host: asked[i%size], Port: 443}).Action == Deny {
			denied++
		}
		i++
	}
	b.ReportMetric(float64(denied)/float64(i), "denied/op")
}

func TestRecordCannotLeadToADeniedPort(t *testing.T) {
	p := Policy{Guard: Guard{AllowPrivate: true}, Rules: []Rule{
		{Name: "web", Action: Allow, Networks: nets("127.0.0.0/8"), Ports: []PortRange{{443, 443}}},
		{Name: "other ports", Action: Deny, Networks: nets("127.0.0.0/8"), Ports: []PortRange{{1, 442}, {444, 65535}}},
		{Name: "app", Action: Allow, Hosts: hosts(t, "a.test"), Ports: []PortRange{{8443, 8444}}},
		{Name: "patterns", Action: Deny, Hosts: hosts(t, "*:8443", "*:25")},
		{Name: "high", Action: Deny, Ports: []PortRange{{1024, 65535}}},
	}}
	expect(t, "of a network", p.CheckAddr(Request{Host: "a.test", Port: 443}, netip.MustParseAddrPort("127.0.0.1:6379")), "deny other ports")
	for port, want := range map[uint16]string{6379: "deny high", 8444: "allow app", 25: "deny patterns"} {
		got, _ := p.CheckNames(Request{Host: "a.test", Port: 8443}, nil, port)
		expect(t, "in a range that also holds the port asked for", got, want)
	}
}
