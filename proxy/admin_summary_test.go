package proxy_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A listedConnection is what the page is told of one connection.
type listedConnection struct {
	ID              int
	Path            string
	Summary         string
	Effects         []string
	FailedEndpoints []string `json:"failed_endpoints"`
}

func (f *fixture) listed(query string) (connections []listedConnection) {
	f.T.Helper()
	labtest.Check(f.T, json.Unmarshal([]byte(f.admin("GET", "/api/connections?"+query).body), &connections))
	return connections
}

// A summaryLab has servers for a scenario to choose from. Its texts name their ports as {TLS}, {H3}, {PLAIN} and {CLOSED}.
type summaryLab struct {
	*fixture
	secure *lab.Origin
	fill   func(string) string
}

func newSummaryLab(t *testing.T) summaryLab {
	s := summaryLab{fixture: newFixture(t).withAdmin()}
	s.secure = s.tlsOrigin("secure")
	s.fill = strings.NewReplacer(
		"{TLS}", fmt.Sprint(s.secure.Port),
		"{H3}", fmt.Sprint(s.http3Origin("quick").Port),
		"{PLAIN}", fmt.Sprint(s.plainOrigin("plain").Port),
		"{CLOSED}", fmt.Sprint(s.ClosedPort()),
		"{ECH}", s.ECH(s.secure),
	).Replace
	return s
}

type summaryCase struct {
	zone, records string
	prepare       func(summaryLab)
	earlier       int              // how many connections prepare makes
	url           string           // by default https://a.test/, through a tunnel
	request       func(summaryLab) // in place of url

	want    string
	effects string
	failed  string // the endpoints that the graph marks
}

const (
	ownAddress = "a.test A 127.0.0.1\n"
	toTLSPort  = ownAddress + "a.test HTTPS 1 . port={TLS}"
	failover   = ownAddress + "a.test HTTPS 1 . port={CLOSED}\na.test HTTPS 2 . port={TLS}"
)

var summariesWithoutRecords = map[string]summaryCase{
	"none": {
		zone: ownAddress, url: "https://a.test:{TLS}/",
		want: "No HTTPS record was found for a.test:{TLS}, so records changed nothing.",
	},
	"none, and the server is down": {
		zone: ownAddress, url: "http://a.test:{CLOSED}/",
		want:   "No HTTPS record was found for a.test:{CLOSED}, so records changed nothing; every attempt to connect failed.",
		failed: "a.test:{CLOSED}",
	},
	"no such host": {
		url:  "http://a.test/",
		want: "No HTTPS record was found for a.test, so records changed nothing; no address was found.",
	},
	"an IP address": {
		url:  "http://127.0.0.1:{PLAIN}/",
		want: "The client asked for an IP address, so records changed nothing.",
	},
	"localhost": {
		url:  "http://localhost:{PLAIN}/",
		want: "The name localhost always means this machine, so records changed nothing.",
	},
	"no-svcb": {
		zone: ownAddress + "_{TLS}._https.a.test HTTPS 1 . port={CLOSED}", url: "https://a.test:{TLS}/",
		prepare: func(s summaryLab) { s.cfg.NoSVCB = []string{"a.test"} },
		want:    "Only addresses were looked up for a.test:{TLS}, so records changed nothing.",
	},
	"an unusable record": {
		zone: ownAddress + "_{TLS}._https.a.test HTTPS 1 . mandatory=key999 key999=x", url: "https://a.test:{TLS}/",
		want: "The HTTPS records of a.test could not be used, so they changed nothing.",
	},
	"a failed query": {
		zone: ownAddress, url: "https://a.test:{TLS}/",
		prepare: func(s summaryLab) {
			s.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, s.fill("_{TLS}._https.a.test HTTPS")))
		},
		want: "The look-up of HTTPS records failed or came too late, so records changed nothing.",
	},
	"a local address": {
		records: "a.test. A 127.0.0.1", url: "http://a.test:{PLAIN}/",
		want: "A local record gave a.test its address.", effects: "local",
	},
	"a route": {
		zone: toTLSPort, url: "http://a.test/",
		prepare: func(s summaryLab) {
			s.cfg.Routes, s.cfg.InterceptCA = []string{s.fill("a.test={PLAIN}")}, s.T.TempDir()
		},
		want: "A route sends a.test to localhost:{PLAIN}, so its DNS records played no part.",
	},
	"denied": {
		zone:    toTLSPort,
		prepare: func(s summaryLab) { s.cfg.Rules = denyHosts(s.T, "a.test") },
		want:    "The proxy denied this request before any look-up, so records played no part.",
	},
	"the PAC file": {
		request: func(s summaryLab) { s.exchange("GET /proxy.pac HTTP/1.1\r\nHost: proxy.test\r\n\r\n") },
		want:    "The proxy answered this request itself, so records played no part.",
	},
	"no password": {
		zone: toTLSPort, url: "http://a.test/",
		prepare: func(s summaryLab) { s.withUsers() },
		want:    "This request ended before any look-up had finished, so records played no part.",
	},
	"a DNS query": {
		zone:    toTLSPort,
		prepare: func(s summaryLab) { s.withTLS().cfg.DoH = true },
		request: func(s summaryLab) { s.queryDoH("a.test", dns.TypeHTTPS) },
		want:    "This is a DNS query, so the proxy followed no record to a server.",
	},
}

var summariesWithRecords = map[string]summaryCase{
	"the usual record": {
		zone: ownAddress + "_{TLS}._https.a.test HTTPS 1 . alpn=h2,h3", url: "https://a.test:{TLS}/",
		want: "HTTPS records changed nothing for this request.",
	},
	"the usual record, behind a CNAME": {
		zone: "a.test CNAME cdn.test\n_{TLS}._https.a.test CNAME cdn.test\ncdn.test A 127.0.0.1\ncdn.test HTTPS 1 .",
		url:  "https://a.test:{TLS}/",
		want: "HTTPS records changed nothing for this request.",
	},
	"alias": {
		zone: "a.test HTTPS 0 cdn.test\ncdn.test HTTPS 1 . port={TLS}\ncdn.test A 127.0.0.1",
		want: "HTTPS records sent this request through an alias to cdn.test:{TLS}.", effects: "alias port",
	},
	"target": {
		zone: "_{TLS}._https.a.test HTTPS 1 cdn.test\ncdn.test A 127.0.0.1", url: "https://a.test:{TLS}/",
		want: "HTTPS records sent this request to cdn.test:{TLS}.", effects: "target",
	},
	"port": {
		zone: toTLSPort,
		want: "HTTPS records sent this request to port {TLS}.", effects: "port",
	},
	"hint": {
		zone: "a.test HTTPS 1 . port={TLS} ipv4hint=127.0.0.1",
		want: "HTTPS records sent this request to port {TLS} and gave the address as a hint.", effects: "port hint",
	},
	"failover": {
		zone: failover,
		want: "HTTPS records sent this request to a.test:{TLS} after a.test:{CLOSED} failed.", effects: "port failover",
		failed: "a.test:{CLOSED}",
	},
	"a failover that is remembered": {
		zone:    failover,
		prepare: func(s summaryLab) { s.get("https://a.test/") }, earlier: 1,
		want: "HTTPS records sent this request to port {TLS} in place of their first choice, a.test:{CLOSED}.", effects: "port",
	},
	"fallback to the origin": {
		zone: ownAddress + "_{TLS}._https.a.test HTTPS 1 . port={CLOSED}", url: "https://a.test:{TLS}/",
		want:    "HTTPS records pointed to a.test:{CLOSED}, which failed, and this request went to a.test:{TLS} instead.",
		effects: "failover", failed: "a.test:{CLOSED}",
	},
	"a record that a tunnel cannot use": {
		zone: ownAddress + "_{TLS}._https.a.test HTTPS 1 . port={H3} alpn=h3 no-default-alpn", url: "https://a.test:{TLS}/",
		want: "HTTPS records pointed to a.test:{H3}, which this request passed over for a.test:{TLS}.",
	},
	"every endpoint down": {
		zone: "a.test HTTPS 1 cdn.test port={CLOSED}\ncdn.test A 127.0.0.1",
		want: "HTTPS records pointed this request to cdn.test:{CLOSED}; every attempt to connect failed.", effects: "target port",
		failed: "cdn.test:{CLOSED}",
	},
	"a denied target": {
		zone:    "a.test HTTPS 1 cdn.test port={TLS}\ncdn.test A 127.0.0.1",
		prepare: func(s summaryLab) { s.cfg.Rules = denyHosts(s.T, "cdn.test") },
		want:    "HTTPS records pointed this request to cdn.test:{TLS}; the proxy then denied it.", effects: "target port",
	},
	"upgrade by redirect": {
		zone:    toTLSPort,
		request: func(s summaryLab) { s.get("http://a.test/", "Upgrade-Insecure-Requests: 1") },
		want:    "HTTPS records upgraded this request, so the proxy redirected the client to https://a.test.", effects: "upgrade",
	},
	"upgrade, with HTTP/3": {
		zone: ownAddress + "a.test HTTPS 1 . port={H3} alpn=h3", url: "http://a.test/",
		want: "HTTPS records upgraded this request to https, sent it to port {H3} and let it use HTTP/3.", effects: "upgrade port h3",
	},
	"ECH": {
		zone: toTLSPort + " ech={ECH}", url: "http://a.test/",
		want:    "HTTPS records upgraded this request to https, sent it to port {TLS} and hid the server's name with ECH.",
		effects: "upgrade port ech",
	},
	"ECH with a stale key": {
		zone: toTLSPort + " ech={ECH}", url: "http://a.test/",
		prepare: func(s summaryLab) { s.ECH(s.secure) },
		want: "HTTPS records upgraded this request to https, sent it to port {TLS} " +
			"and hid the server's name with ECH, after a retry for their stale key.",
		effects: "upgrade port ech",
	},
	"ECH, which a tunnel does not get": {
		zone: toTLSPort + " ech={ECH}",
		want: "HTTPS records sent this request to port {TLS}.", effects: "port",
	},
	"a local record": {
		records: "a.test. HTTPS 1 . port={TLS}\na.test. A 127.0.0.1",
		want:    "Local HTTPS records sent this request to port {TLS}; a local record gave the address.", effects: "port local",
	},
	"a local alias of a public name": {
		records: "a.test. HTTPS 0 cdn.test.", zone: "cdn.test HTTPS 1 . port={TLS}\ncdn.test A 127.0.0.1",
		want: "Local and public HTTPS records sent this request through an alias to cdn.test:{TLS}.", effects: "alias port local",
	},
	"a reused connection": {
		zone: toTLSPort, url: "http://a.test/",
		prepare: func(s summaryLab) { s.get("http://a.test/") }, earlier: 1,
		want:    "HTTPS records upgraded this request to https and sent it to port {TLS}; it used a connection that was already open.",
		effects: "upgrade port",
	},
	"an intercepted request": {
		zone:    toTLSPort + " ech={ECH}",
		prepare: func(s summaryLab) { s.withInterception() },
		request: func(s summaryLab) { s.getWith(s.interceptedClient("HTTP/2.0"), "https://a.test/") },
		want:    "HTTPS records sent this request to port {TLS} and hid the server's name with ECH.",
		effects: "port ech",
	},
	"an intercepted request, whose tunnel had failed over": {
		zone:    failover,
		prepare: func(s summaryLab) { s.withInterception() },
		request: func(s summaryLab) { s.getWith(s.interceptedClient("HTTP/2.0"), "https://a.test/") },
		want:    "HTTPS records sent this request to a.test:{TLS} after a.test:{CLOSED} failed.",
		effects: "port failover", failed: "a.test:{CLOSED}",
	},
	"a parent": {
		zone:    toTLSPort,
		prepare: func(s summaryLab) { s.cfg.Parent = "http://" + s.anotherProxy().addr() },
		want:    "HTTPS records sent this request to port {TLS}; it went through the parent proxy.", effects: "port",
	},
}

func TestSummarySaysWhatTheRecordsDid(t *testing.T) {
	for _, cases := range []map[string]summaryCase{summariesWithoutRecords, summariesWithRecords} {
		for name, tt := range cases {
			t.Run(name, tt.check)
		}
	}
}

func (tt summaryCase) check(t *testing.T) {
	s := newSummaryLab(t)
	s.Zone("%s", s.fill(tt.zone))
	if tt.records != "" {
		s.cfg.DNS.RecordsFile = labtest.File(t, "records", s.fill(tt.records)+"\n")
	}
	if tt.prepare != nil {
		tt.prepare(s)
	}

	if tt.request != nil {
		tt.request(s)
	} else {
		s.fetchOrBeRefused(s.fill(cmp.Or(tt.url, "https://a.test/")))
	}

	got := s.awaitDetail(tt.earlier + 1)
	labtest.Equal(t, "summary", got.Summary, s.fill(tt.want))
	labtest.Equal(t, "effects", strings.Join(got.Effects, " "), tt.effects)
	labtest.Equal(t, "failed endpoints", strings.Join(got.FailedEndpoints, " "), s.fill(tt.failed))
}

// fetchOrBeRefused is get for a URL whose tunnel may be refused.
func (f *fixture) fetchOrBeRefused(url string) {
	resp, err := f.client("http").RoundTrip(f.newRequest("GET", url, nil))
	if err == nil {
		f.readBody(resp)
	}
}

// awaitDetail returns the proxy's nth connection, counted from 1.
func (f *fixture) awaitDetail(n int) listedConnection {
	f.T.Helper()
	var found []listedConnection
	labtest.Eventually(f.T, fmt.Sprint("connection ", n), func() bool {
		found = f.listed(fmt.Sprintf("detail=1&after=%d&until=%d", n-1, n))
		return len(found) == 1
	})
	return found[0]
}

func TestSummaryCreditsAltSvcAndNotTheRecords(t *testing.T) {
	f := newFixture(t).withAdmin()
	origin, alternative := f.advertisingOrigin(), f.http3Origin("alternative")
	f.Zone(altSvcZone, origin.Port)
	f.advertise("h3", alternative.Port)
	f.expectGet("http://a.test/", "200 alternative")

	want := fmt.Sprintf("HTTPS records upgraded this request to https; the server's Alt-Svc field led to alt.test:%d.", alternative.Port)
	labtest.Equal(t, "summary", f.awaitDetail(2).Summary, want)
}

func TestSummaryCountsASilentEndpointAsFailed(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.cfg.AttemptDelay = time.Millisecond
	silent, origin := labtest.Blackhole(t).Port(), f.tlsOrigin("second")
	f.Zone("a.test HTTPS 1 b.test port=%d\na.test HTTPS 2 b.test port=%d\nb.test A 127.0.0.1", silent, origin.Port)
	f.expectGet("https://a.test/", "200 second")

	want := fmt.Sprintf("HTTPS records sent this request to b.test:%d after b.test:%d failed.", origin.Port, silent)
	labtest.Equal(t, "summary", f.awaitDetail(1).Summary, want)
}
