package proxy

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// intercepting returns a client that trusts only the interception CA.
func (f *fixture) intercepting(http2 bool) *http.Transport {
	f.cfg.Intercept, f.cfg.InterceptCA = []string{"a.test"}, f.T.TempDir()
	client := f.client("http")
	client.ForceAttemptHTTP2, client.TLSClientConfig.RootCAs = http2, x509.NewCertPool()
	labtest.Check(f.T, certauth.AddFiles(client.TLSClientConfig.RootCAs, filepath.Join(f.cfg.InterceptCA, "ca.pem")))
	return client
}

func TestInterceptedClientGetsHTTP3AndECH(t *testing.T) {
	for http2, want := range map[bool]string{false: "HTTP/1.1", true: "HTTP/2.0"} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			origin := f.Origin(&lab.Origin{Protocols: allVersions})
			f.Zone("*.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, f.ECH(origin))
			client := f.intercepting(http2)
			got := f.send(client, f.request("GET", "https://a.test/", nil))
			labtest.Equal(t, "protocols", got.Proto+" "+seen(got, "Protocol", "Ech"), want+" HTTP/3.0 true")
			labtest.Equal(t, "connections", origin.Connections(), 1)
			f.logged(`"door":"intercept"`, `"origin":"https://a.test"`)

			misdirected := f.request("GET", "https://a.test/", nil)
			misdirected.Host = "b.test"
			labtest.Equal(t, "another host", f.send(client, misdirected).StatusCode, 421)
			labtest.Equal(t, "a host that is not listed", f.expect("https://b.test/", "200").TLS.PeerCertificates[0].Issuer.CommonName, "svcbproxy lab")
		})
	}
}

func TestInterceptionStillVerifiesTheOrigin(t *testing.T) {
	f := newFixture(t)
	f.site("h2", &lab.Origin{Hosts: []string{"wrong.test"}})
	labtest.Contains(t, f.send(f.intercepting(true), f.request("GET", "https://a.test/", nil)).Header.Get("Proxy-Status"), "tls_certificate_error")
}

func TestInterceptedStreamIsFullDuplexWithTrailers(t *testing.T) {
	for _, protocol := range []string{"h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			f := newFixture(t)
			f.site(protocol, &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				flush(w)
				echoBody(w, r)
				w.Header().Set(http.TrailerPrefix+"Status", r.Header.Get("Te"))
			})})
			body, upload := io.Pipe()
			resp, err := f.intercepting(true).RoundTrip(f.request("POST", "https://a.test/", body, "Te: trailers"))
			labtest.Check(t, err)
			stream := f.wrap(clientStream{resp.Body, upload, func() {}})
			stream.say("one").hear("one").say("two").hear("two").closeWrite().rest()
			labtest.Equal(t, "trailer", fmt.Sprint(resp.Trailer), "map[Status:[trailers]]")
		})
	}
}

func TestInterceptedWebSocket(t *testing.T) {
	f := newFixture(t)
	f.site("http/1.1", &lab.Origin{Handler: greetOverWebSocket("secure")})
	labtest.Equal(t, "chat", f.chat(f.intercepting(false), "https://a.test/"), "secure echo")
}

func TestInterceptionLeavesOtherProtocolsAlone(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test A 127.0.0.1")
	f.intercepting(false)
	f.tunnel("connect", at("a.test", f.echo())).say("SSH-2.0-x\r\n").hear("SSH-2.0-x\r\n")
	err := tls.Client(f.tunnel("connect", at("a.test", f.origin("").Port)), f.clientTLS("a.test", "imap")).Handshake()
	if !strings.Contains(fmt.Sprint(err), "no application protocol") { // which only the origin would say
		t.Error(err)
	}
}

func TestGRPCErrorEndsWithItsHead(t *testing.T) {
	f := newFixture(t).withTLS()
	s := f.site("h3", &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set("Grpc-Status", "5")
		flush(w) // or quic-go would add a length
	})})
	resp, err := f.http2Client().RoundTrip(f.request("POST", s.url("/"), nil))
	labtest.Check(t, err)
	labtest.Equal(t, "length", resp.ContentLength, 0)
}
