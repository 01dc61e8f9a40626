package proxy_test

// What the error page says for each cause. interop/advice_test.go follows the advice.

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// A cause is one way for a request to fail, and what a reader at the proxy's machine must be told.
type cause struct {
	arrange func(f *fixture) (url string)
	lead    string // in this and in code, N stands for a port
	says    string
	code    []string // all that is set apart, without the lab's --dns
	record  bool     // an HTTPS record has a part in it
	upgrade bool     // and has upgraded the request
	waits   bool
}

var (
	labPort     = regexp.MustCompile(`\b\d{5}\b`)
	addressText = regexp.MustCompile(`\d+\.\d+\.\d+\.\d+|localhost|\b\d{5}\b|\w+\.test`)
)

func testCauses(t *testing.T, causes map[string]cause) {
	t.Parallel()
	for name, c := range causes {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withAdmin()
			url := c.arrange(f)
			c.checkLocal(f, f.getPage(url))
			checkRemote(t, url, f.getPage(url, viaChild))
		})
	}
}

func (c cause) checkLocal(f *fixture, page errorPage) {
	t := f.T
	t.Log(page.advice, page.detail)
	code := strings.ReplaceAll(strings.Join(page.code, "\n"), " --dns "+f.DNS.Addr.String(), "")
	labtest.Equal(t, "lead", labPort.ReplaceAllString(page.lead, "N"), c.lead)
	labtest.Equal(t, "code", labPort.ReplaceAllString(code, "N"), strings.Join(c.code, "\n"))
	labtest.Contains(t, page.advice, c.says)
	labtest.Equal(t, "it speaks of an HTTPS record", strings.Contains(page.advice, "HTTPS record"), c.record)
	labtest.Equal(t, "it speaks of an upgrade", strings.Contains(page.advice, "You asked for http"), c.upgrade)
	labtest.Equal(t, "it waits", page.waits, c.waits)
	labtest.Equal(t, "it has something to try", page.steps > 0, true)
	labtest.Lacks(t, page.advice, "whoever runs this proxy")
	labtest.Contains(t, page.link, "/#connection=")
}

// checkRemote checks that a reader elsewhere gets nothing to run, and no name, address or port but those in Proxy-Status.
func checkRemote(t *testing.T, url string, page errorPage) {
	t.Log(page.advice)
	labtest.Lacks(t, page.advice, "--", "svcbproxy", "this machine")
	labtest.Equal(t, "link for a remote reader", page.link, "")
	labtest.Equal(t, "a remote reader has something to try", page.steps > 0, true)
	labtest.Contains(t, url+" "+page.proxyStatus(), addressText.FindAllString(page.advice, -1)...)
}

// at returns an arrange function for a URL that fails with this zone.
func at(url, zone string) func(*fixture) string {
	return func(f *fixture) string {
		f.Zone("%s", zone)
		return url
	}
}

func TestPageForEachFailedLookup(t *testing.T) {
	const resolve = "svcbproxy resolve http://a.test"
	testCauses(t, map[string]cause{
		"unknown name": {
			arrange: at("http://a.example/", ""),
			lead:    "The proxy found no address for a.example", says: "spelling", code: []string{"svcbproxy resolve http://a.example"},
		},
		"unknown name for development": {
			arrange: at("http://a.test/", ""),
			lead:    "The proxy found no address for a.test", code: []string{"--route a.test=3000", resolve},
		},
		"record without an address": {
			arrange: at("http://a.test/", "a.test HTTPS 1 gone.test"),
			lead:    "The proxy found no address for a.test", says: "site's owner", code: []string{resolve}, record: true,
		},
		"local record without an address": {
			arrange: func(f *fixture) string {
				f.cfg.DNS.RecordsFile = labtest.File(f.T, "dev.zone", "_8443._https.a.test. HTTPS 1 b.test. ipv4hint=127.0.0.1")
				f.cfg.DNS.Servers = []string{"https://" + loopback(f.ClosedPort()) + "/my-key"} // which keeps the command away
				return "http://a.test/"
			},
			lead: "The proxy found no address for a.test", says: "A or AAAA record",
		},
		"onion": {arrange: at("http://a.onion/", ""), lead: "The proxy found no address for a.onion", says: "Tor"},
		"DNS is off": {
			arrange: func(f *fixture) string {
				f.cfg.DNS.Servers = []string{"off"}
				return "http://a.example/"
			},
			lead: "The proxy found no address for a.example", says: "DNS is switched off",
		},
		"server failure": {
			arrange: func(f *fixture) string {
				f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
				return "http://a.test/"
			},
			lead: "DNS failed when the proxy looked up a.test", code: []string{resolve},
		},
		"silent server": {
			arrange: func(f *fixture) string {
				f.cfg.DNS.Timeout = 50 * time.Millisecond
				f.DNS.SetHook(labtest.Drop())
				return "http://a.test/"
			},
			lead: "DNS did not answer when the proxy looked up a.test", code: []string{resolve},
		},
		"encrypted server, with a key in its URL": {
			arrange: func(f *fixture) string {
				f.cfg.DNS.Servers = []string{"https://" + loopback(f.ClosedPort()) + "/my-key"}
				return "http://a.test/"
			},
			lead: "DNS failed when the proxy looked up a.test", says: "encrypted DNS", record: true,
		},
		"other IP version": {
			arrange: func(f *fixture) string {
				f.cfg.IPFamily = "ipv6"
				return "http://" + f.publish(f.ClosedPort())
			},
			lead: "The proxy found no address that it can use for a.test", code: []string{"--ip-family auto"},
		},
		"record for QUIC only, behind a parent": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "http://" + loopback(f.ClosedPort())
				f.Zone("a.test A 127.0.0.1\na.test HTTPS 1 . alpn=h3 no-default-alpn ech=%s", f.ECH(f.tlsOrigin("")))
				return "https://a.test/"
			},
			lead: "The proxy found no address that it can use for a.test", says: "ECH", record: true,
			code: []string{"svcbproxy resolve https://a.test", "--no-svcb a.test"},
		},
	})
}

func TestPageForEachDenial(t *testing.T) {
	ruled := func(rule policy.Rule, zone string) func(*fixture) string {
		return func(f *fixture) string {
			f.cfg.Rules = []policy.Rule{rule}
			f.Zone("%s", zone)
			return "http://" + hostPort("a.test", f.ClosedPort())
		}
	}
	const ownAddress = "a.test A 127.0.0.1"
	testCauses(t, map[string]cause{
		"rule": {
			arrange: ruled(denyHosts(t, "a.test")[0], ""),
			lead:    "The proxy does not allow a.test", says: "The rule “blocked” denies it.",
		},
		"--deny": {
			arrange: ruled(policy.Rule{Name: "deny", Action: policy.Deny}, ""),
			lead:    "The proxy does not allow a.test", says: "--deny-file",
		},
		"no rule": {
			arrange: func(f *fixture) string {
				f.cfg.Unmatched = policy.Deny
				return "http://a.test/"
			},
			lead: "The proxy does not allow a.test", says: "No rule allows", code: []string{"--allow a.test"},
		},
		"CNAME": {
			arrange: ruled(denyHosts(t, "b.test")[0], "a.test CNAME b.test\nb.test A 127.0.0.1"),
			lead:    "a.test leads to a name or port that the proxy does not allow", code: []string{"svcbproxy resolve http://a.test:N"},
		},
		"clear text": {
			arrange: ruled(policy.Rule{Name: "tls", Action: policy.Allow, Options: policy.Options{RefuseCleartext: true}}, ownAddress),
			lead:    "The proxy does not allow a.test without encryption", says: "refuse-cleartext",
		},
		"rule on networks": {
			arrange: ruled(policy.Rule{Name: "lan", Action: policy.Deny, Networks: networks("127.0.0.0/8")}, ownAddress),
			lead:    "The proxy does not allow the address of a.test", says: "“lan”",
		},
		"--deny-net": {
			arrange: func(f *fixture) string {
				f.cfg.DenyNet = networks("127.0.0.0/8")
				return "http://" + f.publish(f.ClosedPort())
			},
			lead: "The proxy does not allow the address of a.test", says: "--deny-net",
		},
		"private address": {
			arrange: func(f *fixture) string {
				f.cfg.Private = "deny"
				return "http://" + f.publish(f.ClosedPort())
			},
			lead: "The proxy does not allow the address of a.test", says: "every loopback address",
			code: []string{"--allow-net 127.0.0.1/32", "svcbproxy resolve http://a.test:N"},
		},
		"blocked by a DNS filter": {
			arrange: ruled(policy.Rule{Action: policy.Allow}, "a.test A 0.0.0.0"),
			lead:    "The proxy does not allow the address of a.test", says: "DNS filter",
			code: []string{"svcbproxy resolve http://a.test:N"},
		},
		"address known only to the parent": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "http://" + loopback(f.ClosedPort())
				f.cfg.Unmatched = policy.Deny
				return ruled(policy.Rule{Action: policy.Allow, Networks: networks("127.0.0.0/8")}, "")(f)
			},
			lead: "The proxy allows a.test only at certain addresses, and found no address for it",
			code: []string{"svcbproxy resolve http://a.test:N"},
		},
		"the proxy itself": {
			arrange: func(f *fixture) string { return "http://" + f.addr() },
			lead:    "127.0.0.1:N leads to the proxy itself, which does not connect to its own ports", says: "bypass",
		},
	})
}

func TestPageForEachRefusedClient(t *testing.T) {
	testCauses(t, map[string]cause{
		"network": {
			arrange: func(f *fixture) string {
				f.cfg.Clients = networks("127.0.0.2/32")
				return "http://a.test/"
			},
			lead: "Your address may not use this proxy", code: []string{"--clients 127.0.0.1/32"},
		},
		"no password": {
			arrange: func(f *fixture) string { return at("http://a.test/", "")(f.withUsers()) },
			lead:    "This proxy needs a user name and password", says: "Reload",
		},
		"wrong password": {
			arrange: func(f *fixture) string { return at("http://a.test/", "")(f.withUsers().as("nobody")) },
			lead:    "The proxy did not accept that user name and password", says: "--htpasswd",
		},
		"many wrong passwords": {
			arrange: func(f *fixture) string {
				f.withUsers()
				guess := ""
				labtest.Eventually(f.T, "a lock-out", func() bool {
					guess += "x"
					return f.as(guess).get("http://a.test/").StatusCode == http.StatusTooManyRequests
				})
				return "http://a.test/"
			},
			lead: "Too many wrong passwords have come from your address",
		},
		"all connections": {
			arrange: func(f *fixture) string {
				f.cfg.MaxConnections = 1
				f.echoTunnel("connect")
				return "http://a.test/"
			},
			lead: "The proxy has as many connections open as it may", code: []string{"--max-connections 2"},
		},
		"the client's connections": {
			arrange: func(f *fixture) string {
				f.cfg.ClientConnections = 1
				f.echoTunnel("connect")
				return "http://a.test/"
			},
			lead: "Your address has as many connections to the proxy as it may", code: []string{"--client-connections 2"},
		},
		"no URL":       {arrange: at("/", ""), lead: "This port is a proxy, not a web site", says: "/proxy.pac"},
		"bad URL":      {arrange: at("http://a..test/", ""), lead: "The proxy cannot understand this request"},
		"other scheme": {arrange: at("ftp://a.test/", ""), lead: "The proxy fetches only http and https addresses"},
	})
}
