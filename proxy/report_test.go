package proxy_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// A verdict is what the access log says of one request.
type verdict struct {
	Outcome   string
	WouldDeny string `json:"would_deny"`
}

func (v verdict) denied() bool { return strings.Contains(v.Outcome, "denied") }

// verdictOn makes one request, and returns its line of the log.
func (f *fixture) verdictOn(request func(*fixture)) (v verdict) {
	before := len(f.log.String())
	request(f)
	line := f.awaitLine(func() string { return f.log.String()[before:] }, "}\n")
	labtest.Check(f.T, json.Unmarshal([]byte(line), &v))
	return v
}

func enforced(action policy.Action) policy.Action {
	if action == policy.Report {
		return policy.Deny
	}
	return action
}

// setPolicies gives f the rules, and enforcing the same rules with each report made a denial.
func (f *fixture) setPolicies(enforcing *fixture, unmatched policy.Action, rules ...policy.Rule) {
	f.cfg.Rules, f.cfg.Unmatched = rules, unmatched
	enforcing.cfg.Rules, enforcing.cfg.Unmatched = slices.Clone(rules), enforced(unmatched)
	for i, rule := range rules {
		enforcing.cfg.Rules[i].Action = enforced(rule.Action)
	}
	f.reload()
	enforcing.reload()
	f.flush() // the zone may have changed too
	enforcing.flush()
}

func (n *policyNet) drawRules(t *rapid.T, outer *testing.T) []policy.Rule {
	conditions := []policy.Rule{
		{},
		{Hosts: hostList(outer, "a.test")},
		{Hosts: hostList(outer, "b.test")},
		{Hosts: hostList(outer, "c.test", "*.bad.test")},
		{Hosts: hostList(outer, "four.test", "down.test")},
		{Ports: []policy.PortRange{{First: n.deniedPort, Last: n.deniedPort}}},
		{Networks: networks("127.0.0.1/32")},
		{Networks: networks("127.0.0.2/31")},
		{Networks: networks("127.0.0.4/31")},
	}
	rules := rapid.SliceOfN(rapid.SampledFrom(conditions), 1, 4).Draw(t, "conditions")
	for i := range rules {
		rules[i].Name = fmt.Sprint("rule ", i)
		rules[i].Action = rapid.SampledFrom([]policy.Action{policy.Report, policy.Allow, policy.Deny}).Draw(t, "action")
		rules[i].RequireSNI = rules[i].Networks == nil && rapid.Bool().Draw(t, "require-sni")
	}
	return rules
}

func TestWouldDenyIsLoggedExactlyWhenEnforcingDenies(t *testing.T) {
	f := newFixture(t)
	enforcing := f.anotherProxy()
	n := f.startPolicyNet()
	hosts := rapid.SampledFrom([]string{"a.test", "b.test", "c.test", "down.test", "127.0.0.2"})

	predicted, passed := 0, 0
	labtest.Property(t, func(rt *rapid.T) {
		f.Zone("down.test A 127.0.0.5\na.test A 127.0.0.1\n%s", n.drawZone(rt))
		unmatched := rapid.SampledFrom([]policy.Action{policy.Allow, policy.Report, policy.Deny}).Draw(rt, "unmatched")
		f.setPolicies(enforcing, unmatched, n.drawRules(rt, t)...)
		host := hosts.Draw(rt, "host")
		serverName := rapid.SampledFrom([]string{"", host, host, "b.test"}).Draw(rt, "the server name in a tunnel, if any")
		request := func(through *fixture) {
			if serverName == "" {
				through.fetchAs("", "https://"+hostPort(host, n.port)+"/")
				return
			}
			tunnel, err := through.tryTunnel("connect", hostPort(host, n.port))
			if err == nil {
				tunnel.handshake(serverName)
				tunnel.Close()
			}
		}

		got, want := f.verdictOn(request), enforcing.verdictOn(request)
		if (got.denied() || got.WouldDeny != "") != want.denied() {
			rt.Fatalf("report mode logged %+v, and enforcing %+v", got, want)
		}
		switch {
		case !want.denied():
			passed++
		case !got.denied():
			predicted++
		}
	})
	if predicted == 0 || passed == 0 {
		t.Errorf("%d requests were predicted to be denied, and %d passed; each kind must occur", predicted, passed)
	}
}

func TestReportedEndpointWithAnAllowedOneBehindItIsNoDenial(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{{Name: "trial", Action: policy.Report, Hosts: hostList(t, "first.test")}}
	f.Zone(`a.test HTTPS 1 first.test port=%d
		a.test      HTTPS 2 second.test port=%d
		first.test  A     127.0.0.1
		second.test A     127.0.0.1`, f.tlsOrigin("first").Port, f.tlsOrigin("second").Port)

	got := f.verdictOn(func(f *fixture) { f.expectGet("http://a.test/", "200 first") })
	labtest.Equal(t, "would_deny", got.WouldDeny, "")
}

func TestReportRuleNeverBlocks(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		options := policy.Options{RefuseCleartext: true, RequireSNI: true}
		f.cfg.Rules = []policy.Rule{{Name: "trial", Action: policy.Report, Options: options}}
		port, received := f.udpEchoServer()

		f.expectGet(f.plainURL("ok"), "200 ok")
		f.awaitLog(`"would_deny":"trial"`)
		f.echoTunnel("connect").expectEcho("not TLS")
		flow, err := f.tryFlow(door, loopback(port))
		labtest.Check(t, err)
		defer flow.close()
		labtest.Check(t, flow.send([]byte("ping")))
		labtest.Equal(t, "the datagram", labtest.Receive(t, "a datagram", received), "ping")
	})
}

func TestReportOnANameThatOnlyTheParentResolves(t *testing.T) {
	f := newFixture(t)
	parent := f.anotherProxy()
	parent.cfg.DNS.RecordsFile = labtest.File(t, "records", "inside.test A 127.0.0.1")
	f.cfg.Parent = "http://" + parent.addr()
	f.cfg.Unmatched = policy.Report
	f.cfg.Rules = []policy.Rule{{Action: policy.Allow, Networks: networks("127.0.0.1/32")}}

	f.expectGet("http://"+hostPort("inside.test", f.plainOrigin("ok").Port), "200 ok")
	f.awaitLog(`"would_deny":"unmatched"`)
}

func TestReportOnAQueryThatEnforcingWouldRefuse(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DoH = true
	f.cfg.Rules = []policy.Rule{{Name: "trial", Action: policy.Report, Hosts: hostList(t, "cdn.test")}}
	f.Zone(`cname.test CNAME cdn.test
		target.test HTTPS 1 cdn.test
		cdn.test    A     127.0.0.1`)

	for name, want := range map[string]string{"cname.test": "trial", "target.test": ""} {
		got := f.verdictOn(func(f *fixture) { labtest.Equal(t, name, f.queryDoH(name, dns.TypeHTTPS).rcode, "NOERROR") })
		labtest.Equal(t, "would_deny for "+name, got.WouldDeny, want)
	}
}
