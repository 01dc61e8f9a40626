package proxy

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// advertiser starts an origin for a.test that sends back, as Alt-Svc, what a request has in its Advertise field.
func (f *fixture) advertiser(params, zone string) {
	origin := f.Origin(&lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Alt-Svc"] = r.Header["Advertise"]
		fmt.Fprint(w, "origin")
	})})
	if params == "ech" {
		params = "ech=" + f.ECH(origin)
	}
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1 %s\nalt.test A 127.0.0.1\n%s", origin.Port, params, zone)
}

// advertise has the origin advertise an alternative, whose records are then in the cache.
func (f *fixture) advertise(format string, port uint16) {
	f.T.Helper()
	alternative := f.start().Resolver()
	origin := at("alt.test", port)
	f.expect("http://a.test/", "200 origin", "Advertise: "+fmt.Sprintf(format, origin))
	labtest.Eventually(f.T, "the look-up", func() bool {
		parsed, _ := svcbresolve.ParseOrigin(origin)
		alternative.Resolve(f.T.Context(), parsed)
		return alternative.Cached(parsed)
	})
}

func TestAltSvc(t *testing.T) {
	f := newFixture(t)
	alt := f.Origin(&lab.Origin{Protocols: allVersions, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if w.Header()["Alt-Svc"] = r.Header["Advertise"]; r.URL.Path == "/421" {
			w.WriteHeader(http.StatusMisdirectedRequest)
		}
		fmt.Fprint(w, r.Proto, " ", r.TLS.ServerName, " ", r.Header.Get("Alt-Used"))
	})})
	f.advertiser("", "")
	for name, forget := range map[string]func(){
		"clear": func() { f.get("http://a.test/", "Advertise: clear") },
		"421":   func() { f.expect("http://a.test/421", "200 origin"); f.advertise(`h3="%s"`, alt.Port) }, // in vain
		"flush": func() { f.server.Resolver().Flush() },
		"ma":    func() { f.get("http://a.test/", fmt.Sprintf(`Advertise: h3="alt.test:%d"; ma=0`, alt.Port)) },
	} {
		t.Log(name)
		f.start().Resolver().Flush()
		f.advertise(`h3="%s"`, alt.Port)
		f.expect("http://a.test/", "200 HTTP/3.0 a.test "+at("alt.test", alt.Port))
		forget()
		f.expect("http://a.test/", "200 origin")
	}
}

func TestAltSvcMustFitTheAlternativesRecords(t *testing.T) {
	for name, tt := range map[string]struct{ params, record, want string }{
		"records redirect it":  {"", "1 . alpn=h2 port=%d", "200 by record"},
		"records lack its id":  {"", "1 . alpn=h3 port=%d", "200 origin"},
		"it would cost us ECH": {"ech", "1 . alpn=h2 port=%d", "200 origin"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			advertised := f.origin("as advertised")
			f.advertiser(tt.params, fmt.Sprintf("_%d._https.alt.test HTTPS "+tt.record, advertised.Port, f.origin("by record").Port))
			f.advertise(`h2="%s"`, advertised.Port)
			f.expect("http://a.test/", tt.want)
		})
	}
}

func TestDeadOrDeniedAlternativeIsPassedOver(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	denied := f.origin("denied")
	f.advertiser("", "denied.test A 127.0.0.1")
	f.advertise(fmt.Sprintf(`h2="denied.test:%d", h2="%%s"`, denied.Port), f.ClosedPort())
	for range 3 {
		f.expect("http://a.test/", "200 origin")
	}
	labtest.Equal(t, "connections", denied.Connections(), 0)
}

func TestAlternativeThatFailsRequestsIsShunned(t *testing.T) {
	f := newFixture(t)
	alt := f.Origin(&lab.Origin{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })})
	f.advertiser("", "")
	f.advertise(`h2="%s"`, alt.Port)
	f.expect("http://a.test/", "502")
	f.logged(`"status":502`, `"endpoint":"alt.test:`, `"protocol":"h2"`)
	f.advertise(`h2="%s"`, alt.Port)
	f.expect("http://a.test/", "200 origin")
}
