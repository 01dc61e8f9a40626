package proxy_test

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestBarePortIgnoresTheIPFamily(t *testing.T) {
	listenAt := map[string]string{"ipv6": "127.0.0.1:0", "ipv4": "[::1]:0"}
	forEach(t, []string{"ipv4", "ipv6"}, func(t *testing.T, f *fixture, family string) {
		probe, err := net.Listen("tcp", listenAt[family])
		if err != nil {
			t.Skip("this machine has no", listenAt[family])
		}
		probe.Close()
		f.cfg.IPFamily = family
		port := f.Origin(&lab.Origin{Name: "dev", Plain: true, Listen: listenAt[family]}).Port
		f.withRoute("a.test=%d", port).expectGet("http://a.test/", "200 dev")
		labtest.Equal(t, "without the route", f.get("http://"+hostPort("localhost", port)).StatusCode, 502)
	})
}

func TestRouteDropsForwardedFieldsSpeltWithUnderscores(t *testing.T) {
	f := newFixture(t)
	f.withRoute("a.test=%d", f.devServer(func(w http.ResponseWriter, r *http.Request) { r.Header.Write(w) }))

	got := f.exchange("GET http://a.test/ HTTP/1.1\r\nHost: a.test\r\n" +
		"X_Forwarded_For: forged\r\nx-forwarded_proto: forged\r\nX_Other: kept\r\n\r\n")

	labtest.Lacks(t, got.body, "forged")
	labtest.Contains(t, got.body, "kept")
}

func TestRouteHidesItsTargetsAltSvc(t *testing.T) {
	const alternative = `h2="elsewhere.test:8443"`
	f := newFixture(t)
	port := f.devServer(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Alt-Svc", alternative)
		io.WriteString(w, "dev")
	})
	f.withRoute("a.test=%d", port)
	labtest.Equal(t, "by the route", f.get("http://a.test/").Header.Get("Alt-Svc"), "")
	labtest.Equal(t, "without it", f.get("http://"+loopback(port)).Header.Get("Alt-Svc"), alternative)
}

func TestRouteSaysInOneLineThatNothingListens(t *testing.T) {
	f := newFixture(t)
	target := loopback(f.ClosedPort())
	got := f.withRoute("a.test=%s", target).get("http://a.test/")
	labtest.Contains(t, got.body, "svcbproxy: nothing listens at "+target+", where the route for a.test leads")
	labtest.Contains(t, got.proxyStatus(), "connection_refused")
}

func TestClientThatSawNoCertificateIsNotToldToTrustTheCA(t *testing.T) {
	f := newFixture(t)
	f.withRoute("a.test=%d", f.ClosedPort())
	labtest.ErrorContains(t, f.tunnel("connect", "a.test:993").handshake("a.test", "imap"), "reset")
	f.awaitLog("cannot answer this ClientHello")
	labtest.Lacks(t, f.log.String(), "does not trust")
}

func TestRouteThatBrowsersWouldMissIsWarnedOf(t *testing.T) {
	const loopbackWarning, bypassWarning = "use a name under .test", "pac-bypass covers"
	dir := t.TempDir()
	for name, want := range map[string]string{
		"app.localhost":   loopbackWarning,
		"*.localhost":     loopbackWarning,
		"127.0.0.1:8080":  loopbackWarning,
		"a.corp.test":     bypassWarning,
		"*.corp.test":     bypassWarning,
		"10.0.0.1":        bypassWarning,
		"corp.test":       "",
		"*.intranet.test": "",
	} {
		var warnings strings.Builder
		cfg := proxy.Config{Routes: []string{name + "=5173"}, InterceptCA: dir}
		cfg.PACBypass = []string{"*.corp.test", "intranet.test", "10.0.0.0/8"}
		cfg.OnWarning = func(warning string) { warnings.WriteString(warning) }
		labtest.Check(t, cfg.Check())
		labtest.Contains(t, warnings.String(), want)
		labtest.Equal(t, name+" is warned of", warnings.Len() > 0, want != "")
	}
}

func TestRouteUnderInterceptHTTP1StillServesAClientWithOnlyHTTP2(t *testing.T) {
	f := newFixture(t)
	f.cfg.InterceptHTTP1 = []string{"a.test"}
	f.withRoute("a.test=%d", f.ClosedPort())
	roots := f.interceptedClient("HTTP/1.1").TLSClientConfig.RootCAs
	for offered, want := range map[string]string{"h2 http/1.1": "http/1.1", "h2": "h2"} {
		config := &tls.Config{RootCAs: roots, ServerName: "a.test", NextProtos: strings.Fields(offered)}
		secured := tls.Client(f.tunnel("connect", "a.test:443"), config)
		labtest.Check(t, secured.Handshake())
		labtest.Equal(t, "of "+offered, secured.ConnectionState().NegotiatedProtocol, want)
	}
}

func TestFailedGRPCCallHasItsCauseInItsStatus(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	f.withRoute("*.test=%d", f.ClosedPort())
	for host, want := range map[string]struct{ code, text string }{
		"down.test":   {"14", "nothing%20listens"},
		"denied.test": {"7", "denied%20by%20policy"},
	} {
		call := f.newRequest("POST", "https://"+host+"/", strings.NewReader("x"), "Content-Type: application/grpc")
		resp, err := f.interceptedClient("HTTP/2.0").RoundTrip(call)
		labtest.Check(t, err)
		resp.Body.Close()
		labtest.Equal(t, "length", resp.ContentLength, 0)
		labtest.Equal(t, "code", resp.Header.Get("Grpc-Status"), want.code)
		labtest.Contains(t, resp.Header.Get("Grpc-Message"), want.text)
	}
}
