package proxy_test

// NTLM and Negotiate log a connection in, and not a request.

import (
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// connectionLogin is a handler that takes two steps on one HTTP/1.1 connection to log it in.
func connectionLogin(scheme string) http.Handler {
	var steps sync.Map // by the address of the connection
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		step, _ := steps.Load(r.RemoteAddr)
		token := strings.TrimPrefix(r.Header.Get("Authorization"), scheme+" ")
		switch {
		case step == "logged in":
			return
		case step == "challenged" && token == "proof":
			steps.Store(r.RemoteAddr, "logged in")
			return
		case token == "hello" && r.ProtoMajor == 1:
			steps.Store(r.RemoteAddr, "challenged")
		}
		w.Header().Set("WWW-Authenticate", `Basic realm="x", `+scheme)
		w.WriteHeader(http.StatusUnauthorized)
	})
}

func TestLoginStaysWithItsClientsConnection(t *testing.T) {
	forEach(t, []string{"http NTLM", "https NTLM", "https Negotiate"}, func(t *testing.T, f *fixture, variant string) {
		urlScheme, scheme, _ := strings.Cut(variant, " ")
		origin := f.Origin(&lab.Origin{Plain: urlScheme == "http", Handler: connectionLogin(scheme)})
		url := urlScheme + "://" + f.publish(origin.Port) + "/"
		post := func(client *rawConn, field string) response {
			return client.exchange(crlf("POST %s HTTP/1.1|%s|Content-Length: 2||hi"), url, field)
		}
		client := f.dial(f.addr())

		challenge := post(client, "X: 1")
		labtest.Equal(t, "Proxy-Support", challenge.Header.Get("Proxy-Support"), "Session-Based-Authentication")
		post(client, "Authorization: "+scheme+" hello")
		labtest.Equal(t, "status of the login", post(client, "Authorization: "+scheme+" proof").StatusCode, http.StatusOK)
		labtest.Equal(t, "status of the next request", post(client, "X: 1").StatusCode, http.StatusOK)

		other := f.exchange(crlf("GET %s HTTP/1.1||"), url)
		labtest.Equal(t, "status for another client", other.StatusCode, http.StatusUnauthorized)
	})
}

func TestLoginIsPromisedOnlyWhereAParentKeepsItToo(t *testing.T) {
	const promise = "Session-Based-Authentication"
	for fields, want := range map[string]string{
		"WWW-Authenticate: NTLM": "",
		"WWW-Authenticate: NTLM|Connection: Proxy-Support|Proxy-Support: " + promise: promise,
	} {
		f := newSerialFixture(t)
		f.cfg.Parent = "http://" + f.scriptedServer(crlf("HTTP/1.1 401 Who|"+fields+"|Content-Length: 0||"))
		labtest.Equal(t, "Proxy-Support", f.get("http://a.test/").Header.Get("Proxy-Support"), want)
	}
}

func TestPOSTThatBeginsALoginTakesANewConnection(t *testing.T) {
	f := newFixture(t)
	url, _ := f.oneAtATimeOrigin("HTTP/1.1 200 OK|Content-Length: 0||", "")
	client := f.dial(f.addr())
	for range 40 { // more than a client may keep
		got := client.exchange(crlf("POST %s HTTP/1.1|Authorization: Negotiate ticket|Content-Length: 0||"), url)
		labtest.Equal(t, "status", got.StatusCode, http.StatusOK)
	}
}

func TestInterceptedLoginAtAGatewayStaysWithItsClient(t *testing.T) {
	f := newFixture(t).withInterception()
	var loggedIn sync.Map // by the address of the connection
	s := f.serveSite("http/1.1", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") == "NTLM proof" {
			loggedIn.Store(r.RemoteAddr, true)
		}
		if _, ok := loggedIn.Load(r.RemoteAddr); !ok {
			w.Header().Set("Proxy-Authenticate", "NTLM")
			w.WriteHeader(http.StatusProxyAuthRequired)
		}
	})
	url := "https://" + s.authority
	client := f.interceptedClient("HTTP/1.1")

	labtest.Equal(t, "challenge", f.getWith(client, url).Header.Get("Proxy-Authenticate"), "NTLM")
	labtest.Equal(t, "login", f.getWith(client, url, "Proxy-Authorization: NTLM proof").StatusCode, http.StatusOK)
	labtest.Equal(t, "another client", f.getWith(f.interceptedClient("HTTP/1.1"), url).StatusCode, http.StatusProxyAuthRequired)
}
