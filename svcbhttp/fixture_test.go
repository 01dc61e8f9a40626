package svcbhttp_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbhttp"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// forever is a wait that no test outlasts, so a test that passes did not sit it out.
const forever = time.Hour

// cleartext is HTTP/1.1 without TLS, beside the ALPN ids of the others.
const cleartext = "cleartext"

var allProtocols = []string{cleartext, "http/1.1", "h2", "h3"}

// A fixture is a lab, and a Transport that uses its DNS and its CA.
type fixture struct {
	*labtest.Lab
	transport *svcbhttp.Transport
	client    *http.Client
	url       string // of the site that serve or serveRaw has started
}

// newFixture also makes the test parallel.
func newFixture(t *testing.T) *fixture {
	t.Parallel()
	return newSerialFixture(t)
}

func newSerialFixture(t testing.TB) *fixture {
	f := &fixture{Lab: labtest.New(t)}
	resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{f.DNS.Addr.String()}, RecordWait: forever, Timeout: forever})
	labtest.Check(t, err)
	t.Cleanup(resolver.Close)
	f.transport = &svcbhttp.Transport{
		Resolver:        resolver,
		TLSClientConfig: &tls.Config{RootCAs: f.CA.Pool()},
		ConnectTimeout:  forever,
		AttemptDelay:    forever,
	}
	t.Cleanup(f.transport.CloseIdleConnections)
	f.client = &http.Client{Transport: f.transport}
	return f
}

func forEachProtocol(t *testing.T, test func(t *testing.T, f *fixture, protocol string)) {
	t.Parallel()
	for _, protocol := range allProtocols {
		t.Run(protocol, func(t *testing.T) { test(t, newFixture(t), protocol) })
	}
}

// serve starts site.test with one protocol. A nil handler is the lab's.
func (f *fixture) serve(protocol string, handler http.HandlerFunc) *lab.Origin {
	o := &lab.Origin{Name: "site", Plain: protocol == cleartext}
	if handler != nil {
		o.Handler = handler
	}
	if o.Plain {
		f.Origin(o)
		f.pointAt(o.Port)
		return o
	}
	o.Protocols = []string{protocol}
	f.Origin(o)
	f.Zone("site.test A 127.0.0.1\nsite.test HTTPS 1 . alpn=%s no-default-alpn port=%d", protocol, o.Port)
	f.url = "https://site.test"
	return o
}

// serveRaw starts a site that passes each connection to handle, once it has read the head of the first request.
func (f *fixture) serveRaw(handle func(*net.TCPConn, *http.Request)) uint16 {
	port := f.TCP(func(conn *net.TCPConn) {
		if req, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			handle(conn, req)
		}
	})
	f.pointAt(port)
	return port
}

// pointAt makes a port of 127.0.0.1 the site, in clear text.
func (f *fixture) pointAt(port uint16) {
	f.Zone("site.test A 127.0.0.1")
	f.url = fmt.Sprintf("http://site.test:%d", port)
}

// useNetHTTP replaces the client with one of net/http's own, which dials the port whatever the URL says.
func (f *fixture) useNetHTTP(port uint16) {
	transport := &http.Transport{
		TLSClientConfig:       &tls.Config{RootCAs: f.CA.Pool()},
		ForceAttemptHTTP2:     true,
		ExpectContinueTimeout: time.Second,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, fmt.Sprintf("127.0.0.1:%d", port))
		},
	}
	f.T.Cleanup(transport.CloseIdleConnections)
	f.client = &http.Client{Transport: transport}
}

// context ends a request that hangs.
func (f *fixture) context() context.Context {
	ctx, cancel := context.WithTimeout(f.T.Context(), 2*labtest.Patience)
	f.T.Cleanup(cancel)
	return ctx
}

// request is for the site. fields are names and values in turn.
func (f *fixture) request(method string, body io.Reader, fields ...string) *http.Request {
	req, err := http.NewRequestWithContext(f.context(), method, f.url, body)
	labtest.Check(f.T, err)
	for i := 0; i < len(fields); i += 2 {
		req.Header.Add(fields[i], fields[i+1])
	}
	return req
}

// do returns the response, which it has read and closed, and its content.
func (f *fixture) do(req *http.Request) (*http.Response, string) {
	f.T.Helper()
	resp, err := f.client.Do(req)
	labtest.Check(f.T, err)
	defer resp.Body.Close()
	content, err := io.ReadAll(resp.Body)
	labtest.Check(f.T, err)
	return resp, strings.TrimSpace(string(content))
}

// expectGet fails the test unless the lab's origin of that name answers.
func (f *fixture) expectGet(url, origin string) *http.Response {
	f.T.Helper()
	f.url = url
	resp, content := f.do(f.request("GET", nil))
	labtest.Equal(f.T, "the origin of "+url, content, origin)
	return resp
}

// getError returns the error of a request that must fail.
func (f *fixture) getError(url string) error {
	f.T.Helper()
	f.url = url
	resp, err := f.client.Do(f.request("GET", nil))
	if err == nil {
		resp.Body.Close()
		f.T.Fatalf("GET %s gave %s, want an error", url, resp.Status)
	}
	return err
}

// A spyBody is a request's body of no known type, which notes how it is used.
type spyBody struct {
	source        io.Reader
	reads, closes atomic.Int32
}

func spyOn(text string) *spyBody { return &spyBody{source: strings.NewReader(text)} }

func (b *spyBody) Read(p []byte) (int, error) {
	b.reads.Add(1)
	return b.source.Read(p)
}

func (b *spyBody) Close() error {
	b.closes.Add(1)
	return nil
}

func (b *spyBody) awaitClose(t testing.TB) {
	t.Helper()
	labtest.Eventually(t, "the request's body is closed", func() bool { return b.closes.Load() > 0 })
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
