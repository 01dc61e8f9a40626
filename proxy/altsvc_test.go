package proxy_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// reflectAltSvc sends back, as Alt-Svc, what the request has in its Advertise field.
func reflectAltSvc(w http.ResponseWriter, r *http.Request) {
	w.Header()["Alt-Svc"] = r.Header["Advertise"]
}

// advertisingOrigin starts an origin that answers "origin", and advertises what a request tells it to.
func (f *fixture) advertisingOrigin() *lab.Origin {
	handler := func(w http.ResponseWriter, r *http.Request) {
		reflectAltSvc(w, r)
		fmt.Fprint(w, "origin")
	}
	return f.Origin(&lab.Origin{Handler: http.HandlerFunc(handler)})
}

// altSvcZone leads a.test to a port. Alternatives are at alt.test.
const altSvcZone = `
	alt.test A 127.0.0.1
	a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1`

// advertise has the origin of a.test advertise a port of alt.test, after any other alternatives. It also fills the DNS
// cache, because a request does not wait long for the records of an alternative.
func (f *fixture) advertise(protocol string, port uint16, others ...string) {
	f.T.Helper()
	alternatives := append(slices.Clip(others), fmt.Sprintf(`%s="alt.test:%d"`, protocol, port))
	f.expectGet("http://a.test/", "200 origin", "Advertise: "+strings.Join(alternatives, ", "))
	f.fillDNSCache("alt.test", port)
}

func TestAltSvcIsUsedUntilItIsWithdrawn(t *testing.T) {
	describeRequest := func(w http.ResponseWriter, r *http.Request) {
		reflectAltSvc(w, r)
		if r.URL.Path == "/421" {
			w.WriteHeader(http.StatusMisdirectedRequest)
		}
		fmt.Fprint(w, r.Proto, " ", r.TLS.ServerName, " ", r.Header.Get("Alt-Used"))
	}
	for name, withdraw := range map[string]func(f *fixture, port uint16){
		"clear": func(f *fixture, _ uint16) {
			f.get("http://a.test/", "Advertise: clear")
		},
		"ma=0": func(f *fixture, port uint16) {
			f.get("http://a.test/", fmt.Sprintf(`Advertise: h3="alt.test:%d"; ma=0`, port))
		},
		"421": func(f *fixture, port uint16) {
			f.expectGet("http://a.test/421", "200 origin")
			f.advertise("h3", port) // which must not bring it back
		},
		"flush": func(f *fixture, _ uint16) {
			f.flush()
		},
		"flush, which also forgets a 421": func(f *fixture, port uint16) {
			f.expectGet("http://a.test/421", "200 origin")
			f.flush()
			f.advertise("h3", port)
			f.expectGet("http://a.test/", "200 HTTP/3.0")
			f.flush()
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			alternative := f.Origin(&lab.Origin{Protocols: allProtocols, Handler: http.HandlerFunc(describeRequest)})
			f.Zone(altSvcZone, f.advertisingOrigin().Port)

			f.advertise("h3", alternative.Port)
			f.expectGet("http://a.test/", "200 HTTP/3.0 a.test "+hostPort("alt.test", alternative.Port))

			withdraw(f, alternative.Port)
			f.expectGet("http://a.test/", "200 origin")
		})
	}
}

func TestAltSvcMustFitTheAlternativesRecords(t *testing.T) {
	for name, tt := range map[string]struct {
		originHasECH bool
		recordALPN   string
		want         string
	}{
		"records redirect it":  {recordALPN: "h2", want: "200 by record"},
		"records lack its id":  {recordALPN: "h3", want: "200 origin"},
		"it would cost us ECH": {recordALPN: "h2", originHasECH: true, want: "200 origin"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			origin := f.advertisingOrigin()
			advertised := f.tlsOrigin("as advertised")
			byRecord := f.tlsOrigin("by record")
			zone := fmt.Sprintf(altSvcZone, origin.Port)
			if tt.originHasECH {
				zone += " ech=" + f.ECH(origin)
			}
			f.Zone("%s\n_%d._https.alt.test HTTPS 1 . alpn=%s port=%d", zone, advertised.Port, tt.recordALPN, byRecord.Port)

			f.advertise("h2", advertised.Port)
			f.expectGet("http://a.test/", tt.want)
		})
	}
}

func TestDeadOrDeniedAlternativeIsSkipped(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	denied := f.tlsOrigin("denied")
	f.Zone(altSvcZone+"\ndenied.test A 127.0.0.1", f.advertisingOrigin().Port)

	f.advertise("h2", f.ClosedPort(), fmt.Sprintf(`h2="denied.test:%d"`, denied.Port))
	f.fillDNSCache("denied.test", denied.Port)

	for range 3 {
		f.expectGet("http://a.test/", "200 origin")
	}
	labtest.Equal(t, "connections to the denied alternative", denied.Connections(), 0)
}

func TestAlternativeThatFailsARequestIsNotUsedAgain(t *testing.T) {
	f := newFixture(t)
	abort := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	alternative := f.Origin(&lab.Origin{Handler: http.HandlerFunc(abort)})
	f.Zone(altSvcZone, f.advertisingOrigin().Port)

	f.advertise("h2", alternative.Port)
	f.expectGet("http://a.test/", "502")
	f.awaitLog(`"status":502`, `"endpoint":"alt.test:`, `"protocol":"h2"`)

	f.advertise("h2", alternative.Port)
	f.expectGet("http://a.test/", "200 origin")
}
