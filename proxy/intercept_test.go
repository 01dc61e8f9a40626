package proxy_test

import (
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// withInterception makes the proxy intercept a.test.
func (f *fixture) withInterception() *fixture {
	f.cfg.Intercept = []string{"a.test"}
	f.cfg.InterceptCA = f.T.TempDir()
	return f
}

// interceptedClient returns a client that trusts only the interception CA, and speaks "HTTP/1.1" or "HTTP/2.0".
func (f *fixture) interceptedClient(version string) *http.Transport {
	client := f.client("http") // which starts the proxy, and so creates the CA
	roots := x509.NewCertPool()
	labtest.Check(f.T, certauth.AddFiles(roots, filepath.Join(f.cfg.InterceptCA, "ca.pem")))
	client.TLSClientConfig.RootCAs = roots
	client.ForceAttemptHTTP2 = version == "HTTP/2.0"
	return client
}

func TestInterceptedClientGetsHTTP2OnlyWhereTheOriginHasMoreThanHTTP1(t *testing.T) {
	forEach(t, []string{"http/1.1", "h2", "h3"}, func(t *testing.T, f *fixture, protocol string) {
		s := f.withInterception().startSite(protocol, &lab.Origin{})
		got := f.getWith(f.interceptedClient("HTTP/2.0"), "https://"+s.authority)
		labtest.Equal(t, "the client spoke HTTP/1.1", got.ProtoMajor == 1, protocol == "http/1.1")
	})
}

func TestInterceptedClientGetsHTTP3AndECH(t *testing.T) {
	forEach(t, []string{"HTTP/1.1", "HTTP/2.0"}, func(t *testing.T, f *fixture, version string) {
		origin := f.http3Origin("")
		f.Zone("*.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, f.ECH(origin))
		client := f.withInterception().interceptedClient(version)

		got := f.getWith(client, "https://a.test/")
		labtest.Equal(t, "protocol at the client", got.Proto, version)
		labtest.Equal(t, "protocol at the origin", got.originSaw("Protocol"), "HTTP/3.0")
		labtest.Equal(t, "ECH at the origin", got.originSaw("Ech"), "true")
		labtest.Equal(t, "connections to the origin", origin.Connections(), 1)
		f.awaitLog(`"door":"intercept"`, `"origin":"https://a.test"`)

		misdirected := f.getWith(client, "https://a.test/", "Host: b.test")
		labtest.Equal(t, "status for another host", misdirected.StatusCode, 421)

		unlisted := f.expectGet("https://b.test/", "200")
		issuer := unlisted.TLS.PeerCertificates[0].Issuer
		labtest.Equal(t, "issuer for a host that is not listed", issuer.CommonName, "svcbproxy lab")
	})
}

func TestInterceptionStillVerifiesTheOrigin(t *testing.T) {
	f := newFixture(t).withInterception()
	f.startSite("h2", &lab.Origin{Hosts: []string{"wrong.test"}})
	got := f.getWith(f.interceptedClient("HTTP/2.0"), "https://a.test/")
	labtest.Contains(t, got.proxyStatus(), "tls_certificate_error")
}

func TestInterceptedStreamIsFullDuplexWithTrailers(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			flushResponse(w)
			echoBody(w, r)
			w.Header().Set(http.TrailerPrefix+"Status", r.Header.Get("Te"))
		})
		client := f.withInterception().interceptedClient("HTTP/2.0")
		body, upload := io.Pipe()
		resp, err := client.RoundTrip(f.newRequest("POST", "https://a.test/", body, "Te: trailers"))
		labtest.Check(t, err)
		stream := f.newRawConn(streamConn{resp.Body, upload, func() { body.Close() }})

		stream.expectEcho("one")
		stream.expectEcho("two")
		stream.halfClose()
		stream.expectEnd()
		labtest.Equal(t, "trailer", fmt.Sprint(resp.Trailer), "map[Status:[trailers]]")
	})
}

func TestInterceptedWebSocket(t *testing.T) {
	f := newFixture(t).withInterception()
	f.serveSite("http/1.1", webSocketHandler("secure"))
	f.expectWebSocket(f.interceptedClient("HTTP/1.1"), "https://a.test/", "secure")
}

func TestInterceptionLeavesOtherProtocolsAlone(t *testing.T) {
	f := newFixture(t).withInterception()
	f.Zone("a.test A 127.0.0.1")

	ssh := f.tunnel("connect", hostPort("a.test", f.echoServer()))
	ssh.expectEcho("SSH-2.0-x\r\n")

	imap := f.tunnel("connect", hostPort("a.test", f.tlsOrigin("").Port))
	err := imap.handshake("a.test", "imap")
	labtest.ErrorContains(t, err, "no application protocol") // which only the origin would say
}

func TestGRPCErrorEndsWithItsHead(t *testing.T) {
	f := newFixture(t).withTLS()
	s := f.serveSite("h3", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set("Grpc-Status", "5")
		flushResponse(w) // or quic-go would add a length
	})
	got := f.do(f.http2Client(), f.newRequest("POST", s.url("/"), nil))
	labtest.Equal(t, "length", got.ContentLength, 0)
}
