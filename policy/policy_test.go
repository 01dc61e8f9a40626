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

func networks(cidrs ...string) (prefixes []netip.Prefix) {
	for _, cidr := range cidrs {
		prefixes = append(prefixes, netip.MustParsePrefix(cidr))
	}
	return prefixes
}

// expectDecision compares a decision with "ACTION RULE".
func expectDecision(t *testing.T, what string, got Decision, want string) {
	t.Helper()
	text := strings.TrimSpace(fmt.Sprint(got.Action, " ", got.Rule))
	if text != want {
		t.Errorf("%s: got %q, want %q", what, text, want)
	}
}

func TestFirstMatchDecides(t *testing.T) {
	p := Policy{Unmatched: Deny, Rules: []Rule{
		{Name: "mail", Action: Deny, Ports: []PortRange{{25, 26}}},
		{Name: "office", Action: Allow, Clients: networks("10.0.0.0/8"), Hosts: hosts(t, "*.a.test")},
		{Name: "ci", Action: Report, Roles: []string{"ci"}},
		{Name: "empty list", Action: Allow, Hosts: new(Hosts)},
		{Name: "known", Action: Allow, Users: []string{"*"}},
	}}
	office := netip.MustParseAddr("::ffff:10.0.0.1")
	for want, req := range map[string]Request{
		"deny mail":      {Client: office, Host: "x.a.test", Port: 26},
		"allow office":   {Client: office, Host: "x.a.test", Port: 27},
		"report ci":      {User: "u", Role: "ci", Host: "x.a.test"},
		"allow known":    {User: "u", Host: "b.test"},
		"deny unmatched": {Client: office, Host: "a.test"},
	} {
		expectDecision(t, fmt.Sprint(req), p.Decide(req), want)
	}
}

func TestOnlyRulesThatListATargetOrPortApplyToIt(t *testing.T) {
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
		{"unlisted.test", 443, "allow"},
		{"x.cdn.test", 443, "deny cdn"},
		{"fine.cdn.test", 443, "allow"},
		{"site.test", 8443, "allow"},
		{"site.test", 6379, "deny redis"},
		{"fine.cdn.test", 6379, "deny redis"},
		{"web.test", 8443, "deny cdn"},
	} {
		got, _ := p.CheckNames(Request{Host: "site.test", Port: 443}, []string{tt.name}, tt.port)
		expectDecision(t, fmt.Sprint(tt), got, tt.want)
	}
}

func TestRulesOnNetworks(t *testing.T) {
	p := Policy{Rules: []Rule{
		{Name: "bad", Action: Deny, Hosts: hosts(t, "bad.test")},
		{Name: "partner", Action: Allow, Networks: networks("8.8.8.0/24")},
		{Name: "site", Action: Allow, Hosts: hosts(t, "site.test")},
		{Name: "rest", Action: Deny},
		{Name: "embargo", Action: Deny, Networks: networks("8.0.0.0/8")},
	}}
	expectDecision(t, "a name denied first", p.Decide(Request{Host: "bad.test"}), "deny bad")
	decision := p.Decide(Request{Host: "other.test"})
	if !decision.NeedsAddress() {
		t.Errorf("other.test should depend on its address: %+v", decision)
	}
	for _, tt := range []struct{ host, addr, want string }{
		{"other.test", "8.8.8.8", "allow partner"},
		{"other.test", "9.9.9.9", "deny rest"},
		{"bad.test", "8.8.8.8", "deny bad"},
		{"site.test", "9.9.9.9", "allow"},
		{"site.test", "8.1.1.1", "deny embargo"},
		{"site.test", "64:ff9b::801:101", "deny embargo"},
	} {
		to := netip.AddrPortFrom(netip.MustParseAddr(tt.addr), 443)
		expectDecision(t, tt.host+" at "+tt.addr, p.CheckAddr(Request{Host: tt.host}, to), tt.want)
	}
}

func guardAllows(g Guard, addr string) bool {
	p := Policy{Guard: g}
	return p.CheckAddr(Request{}, netip.AddrPortFrom(netip.MustParseAddr(addr), 80)).Action != Deny
}

func TestGuardClassifiesAddresses(t *testing.T) {
	for _, tt := range []struct {
		addrs                       string
		byDefault, withAllowPrivate bool
	}{
		{
			addrs:     "8.8.8.8 172.32.0.1 192.0.0.9 2606:4700::1 64:ff9b::808:808 2002:808:808::1 2001:3::1",
			byDefault: true, withAllowPrivate: true,
		},
		{
			addrs: `127.0.0.1 10.1.1.1 172.31.0.1 192.168.0.1 100.64.0.1 192.0.2.1 198.18.0.1 240.0.0.1
				::1 fd00::1 2001:db8::1 2001::1 100::1 5f00::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:7f00:1::`,
			byDefault: false, withAllowPrivate: true,
		},
		{
			addrs: `169.254.169.254 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe 64:ff9b:1::a9fe:a9fe 2002:a9fe:a9fe::
				fe80::1%eth0 fd00:ec2::254 100.100.100.200 0.0.0.0 :: 224.0.0.1 255.255.255.255 ff02::1`,
			byDefault: false, withAllowPrivate: false,
		},
	} {
		for addr := range strings.FieldsSeq(tt.addrs) {
			if guardAllows(Guard{}, addr) != tt.byDefault {
				t.Errorf("%s by default: want allowed = %v", addr, tt.byDefault)
			}
			if guardAllows(Guard{AllowPrivate: true}, addr) != tt.withAllowPrivate {
				t.Errorf("%s with AllowPrivate: want allowed = %v", addr, tt.withAllowPrivate)
			}
		}
	}
}

func TestGuardFollowsTheLongestPrefix(t *testing.T) {
	g := Guard{
		Allow: networks("169.254.0.0/16", "8.8.8.8/32"),
		Deny:  networks("169.254.169.254/32", "8.0.0.0/8"),
	}
	for addr, want := range map[string]bool{"169.254.0.1": true, "169.254.169.254": false, "8.8.8.8": true, "8.8.4.4": false} {
		if guardAllows(g, addr) != want {
			t.Errorf("%s: want allowed = %v", addr, want)
		}
	}
}

func loadHostList(t testing.TB, content string) (*Hosts, error) {
	path := filepath.Join(t.TempDir(), "list")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	list := new(Hosts)
	return list, list.AddFile(path)
}

func TestHostListFiles(t *testing.T) {
	list, err := loadHostList(t, "\ufeff# ads\r\n"+
		"127.0.0.1 localhost\r\n"+
		"0.0.0.0\tAds.test more.test # two\r\n"+
		"\r\n"+
		"  *.Below.test.  \r\n")
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]bool{
		"ads.test": true, "more.test": true, "a.below.test": true,
		"localhost": false, "0.0.0.0": false,
	} {
		if list.match(host, 443) != want {
			t.Errorf("%s: want listed = %v", host, want)
		}
	}
}

func TestHostListErrorNamesTheLine(t *testing.T) {
	for _, line := range []string{"a.test b.test", "||a.test/ads", "https://a.test/"} {
		_, err := loadHostList(t, "ok.test\n"+line)
		if !strings.Contains(fmt.Sprint(err), "list:2: ") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func BenchmarkMillionNames(b *testing.B) {
	const size = 1_000_000
	list := new(Hosts)
	asked := make([]string, size)
	for i := range size {
		pattern := fmt.Sprintf("site%d.example.com", i)
		if i%2 == 1 {
			pattern = "*." + pattern
		}
		if err := list.Add(pattern); err != nil {
			b.Fatal(err)
		}
		// Half of these match. The prime scatters them, so that the CPU's cache does not flatter the result.
		asked[i] = fmt.Sprintf("www.site%d.example.com", i*7919%size)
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
		{Name: "web", Action: Allow, Networks: networks("127.0.0.0/8"), Ports: []PortRange{{443, 443}}},
		{Name: "other ports", Action: Deny, Networks: networks("127.0.0.0/8"), Ports: []PortRange{{1, 442}, {444, 65535}}},
		{Name: "app", Action: Allow, Hosts: hosts(t, "a.test"), Ports: []PortRange{{8443, 8444}}},
		{Name: "patterns", Action: Deny, Hosts: hosts(t, "*:8443", "*:25")},
		{Name: "high", Action: Deny, Ports: []PortRange{{1024, 65535}}},
	}}
	got := p.CheckAddr(Request{Host: "a.test", Port: 443}, netip.MustParseAddrPort("127.0.0.1:6379"))
	expectDecision(t, "a port of a network", got, "deny other ports")
	for port, want := range map[uint16]string{6379: "deny high", 8444: "allow app", 25: "deny patterns"} {
		got, _ := p.CheckNames(Request{Host: "a.test", Port: 8443}, nil, port)
		expectDecision(t, fmt.Sprint("from port 8443 to ", port), got, want)
	}
}
