package interop

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// TestBrowserGuide holds the surprises that docs/browsers.md lists to the browsers themselves.
func TestBrowserGuide(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "certutil", "firefox-esr", "chromium")
	l := labtest.New(t)
	dns, err := l.StartDNSAt("127.0.0.1:53")
	labtest.Check(t, err)
	secure := l.Origin(&lab.Origin{Listen: "127.0.0.1:443", Handler: http.HandlerFunc(describeRequest)})
	l.Origin(&lab.Origin{Listen: "127.0.0.1:80", Plain: true, Name: "plain"})
	// Each check has a name of its own, so that it finds no connection or cookie from another.
	zone, ech := "", l.ECH(secure)
	for _, name := range []string{"pac", "fixed", "password"} {
		zone += name + ".test A 127.0.0.1\n"
	}
	for _, name := range slices.Concat([]string{"socks", "intercepted", "cookies"}, numbered("direct"), numbered("connect")) {
		zone += fmt.Sprintf("%[1]s.test A 127.0.0.1\n%[1]s.test HTTPS 1 . alpn=h2 ech=%s\n", name, ech)
	}
	labtest.Check(t, dns.SetZone(zone))
	run(t, "svcbproxy", "ca", "install", "--domain", "test", "--store", "firefox,chromium")
	run(t, "sh", "-ec", `for db in ~/.mozilla/firefox/*/ ~/.pki/nssdb; do certutil -d "$db" -A -n lab -t C,, -i "$0"; done`, l.CAFile())
	serve := func(flags ...string) *proxy { return startProxy(l, dns.Addr.String(), flags...) }

	down := local(l.ClosedPort())
	pac := "http://" + down + "/proxy.pac"
	firefox := startFirefox(t, firefoxPAC(pac))
	checkProxyThatIsDown(t, firefox, pac, down)
	checkSOCKSPassword(t, firefox, serve("--htpasswd", labtest.File(t, "users", "ann:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\n")))
	checkSecureCookies(t, firefox, serve("--upgrade", "originate"))
	checkFirefoxECH(t, firefox, serve("--intercept", "intercepted.test"))
}

// describeRequest sets two cookies, and says which it got and whether the handshake had ECH.
func describeRequest(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.URL.Path == "/login" {
		w.Header()["Set-Cookie"] = []string{"ordinary=1", "guarded=1; Secure"}
	}
	fmt.Fprintf(w, "ech=%t cookies=[%s]", r.TLS.ECHAccepted, r.Header.Get("Cookie"))
}

// checkProxyThatIsDown needs a Firefox that was started with the PAC URL.
func checkProxyThatIsDown(t *testing.T, f *firefox, pac, down string) {
	labtest.Equal(t, "Firefox with a PAC URL", f.load("http://pac.test/"), "plain")
	labtest.Equal(t, "Chromium with a PAC URL", startPlainChromium(t, "proxy-pac-url="+pac).load("http://pac.test/"), "plain")

	f.configure(firefoxProxy(down, "http", "ssl"))
	labtest.Contains(t, f.load("http://fixed.test/"), "proxyConnectFailure")
	labtest.Contains(t, startPlainChromium(t, "proxy-server="+down).load("http://fixed.test/"), "ERR_PROXY_CONNECTION_FAILED")
}

func checkSOCKSPassword(t *testing.T, f *firefox, p *proxy) {
	const url = "http://password.test/"
	labtest.Contains(t, p.curl("socks5h", "-U", "ann:secret", url), "plain")
	f.configure(firefoxProxy(p.addr, "socks"))
	labtest.Contains(t, f.load(url), "about:neterror")
	p.await(`"door":"socks5".*"outcome":"unauthenticated"`)
	labtest.Contains(t, startPlainChromium(t, "proxy-server=socks5://ann:secret@"+p.addr).load(url), "ERR_NO_SUPPORTED_PROXIES")
}

func checkSecureCookies(t *testing.T, f *firefox, p *proxy) {
	f.configure(firefoxProxy(p.addr, "http", "ssl"))
	for _, b := range []loader{f, startPlainChromium(t, "proxy-server="+p.addr)} {
		b.load("http://cookies.test/login")
		labtest.Contains(t, b.load("http://cookies.test/"), "cookies=[ordinary=1]")
		b.load("https://cookies.test/login")
		labtest.Contains(t, b.load("https://cookies.test/"), "guarded=1")
		labtest.Contains(t, b.load("http://cookies.test/"), "cookies=[ordinary=1]")
	}
}

func checkFirefoxECH(t *testing.T, f *firefox, p *proxy) {
	// Firefox would otherwise ask for HTTPS records only after its probe of a name on the Internet has found one.
	f.configure(prefs{"network.proxy.type": 0, "network.dns.force_use_https_rr": true})
	labtest.Equal(t, "ECH without a proxy", usesECHAtAll(f, numbered("direct")), true)

	// Through CONNECT, the connections that Firefox opens ahead of need have no ECH, and chance decides which it uses.
	f.configure(prefs{"network.http.speculative-parallel-limit": 0})
	f.configure(firefoxProxy(p.addr, "ssl"))
	labtest.Equal(t, "ECH through CONNECT", usesECHAtAll(f, numbered("connect")), true)
	labtest.Contains(t, f.load("https://intercepted.test/"), "ech=true")

	f.configure(firefoxProxy(p.addr, "socks"))
	labtest.Contains(t, f.load("https://socks.test/"), "ech=false")
}

// usesECHAtAll tries several sites, since Firefox goes without a record that comes late.
func usesECHAtAll(f *firefox, names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		return strings.Contains(f.load("https://"+name+".test/"), "ech=true")
	})
}

func numbered(name string) []string {
	names := make([]string, 10)
	for i := range names {
		names[i] = fmt.Sprint(name, i)
	}
	return names
}
