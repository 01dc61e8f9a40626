package proxy_test

// Clients that use the proxy through net/http and quic-go.

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A response has been read to its end.
type response struct {
	*http.Response
	body string
}

// summary is the status and the body's first line, such as "200 hello".
func (r response) summary() string {
	firstLine, _, _ := strings.Cut(r.body, "\n")
	return fmt.Sprint(r.StatusCode, " ", firstLine)
}

// originSaw returns what a lab origin reports of the request: its "Protocol", "Host", "Sni", "Ech" or "Alt-Used".
func (r response) originSaw(what string) string { return r.Header.Get("Seen-" + what) }

func (r response) proxyStatus() string { return r.Header.Get("Proxy-Status") }

// context returns a context for a request or a stream. It ends with the test, or after connLifetime.
func (f *fixture) context() context.Context {
	ctx, cancel := context.WithTimeout(f.T.Context(), connLifetime)
	f.T.Cleanup(cancel)
	return ctx
}

// newRequest takes each header field as "Name: value".
func (f *fixture) newRequest(method, url string, body io.Reader, fields ...string) *http.Request {
	f.T.Helper()
	req, err := http.NewRequestWithContext(f.context(), method, url, body)
	labtest.Check(f.T, err)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		if name == "Host" {
			req.Host = value
		} else {
			req.Header.Add(name, value)
		}
	}
	return req
}

// do sends a request and reads the response.
func (f *fixture) do(client http.RoundTripper, req *http.Request) response {
	f.T.Helper()
	resp, err := client.RoundTrip(req)
	labtest.Check(f.T, err)
	return f.readBody(resp)
}

func (f *fixture) readBody(resp *http.Response) response {
	f.T.Helper()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	labtest.Check(f.T, err)
	return response{resp, string(body)}
}

// getWith fetches a URL with the given client.
func (f *fixture) getWith(client http.RoundTripper, url string, fields ...string) response {
	f.T.Helper()
	return f.do(client, f.newRequest("GET", url, nil, fields...))
}

// get fetches a URL with the proxy as an HTTP proxy, on a connection of its own.
func (f *fixture) get(url string, fields ...string) response {
	f.T.Helper()
	client := f.client("http")
	defer client.CloseIdleConnections()
	return f.getWith(client, url, fields...)
}

// expectGet is get, and fails the test unless the response's summary starts with want.
func (f *fixture) expectGet(url, want string, fields ...string) response {
	f.T.Helper()
	got := f.get(url, fields...)
	if !strings.HasPrefix(got.summary(), want) {
		f.T.Errorf("%s:\n got %s\nwant %s", url, got.summary(), want)
	}
	return got
}

// client returns Go's own HTTP client, set to use the proxy with the scheme "http" or "socks5".
func (f *fixture) client(scheme string) *http.Transport {
	transport := &http.Transport{
		Proxy:              http.ProxyURL(&url.URL{Scheme: scheme, Host: f.addr(), User: f.user}),
		TLSClientConfig:    f.clientTLS(""),
		DisableCompression: true,
	}
	f.T.Cleanup(transport.CloseIdleConnections)
	return transport
}

// http2Client sends every request, whatever its URL, to the TLS listener over one HTTP/2 connection.
func (f *fixture) http2Client() *http.ClientConn {
	f.T.Helper()
	client, err := f.dialHTTP2()
	labtest.Check(f.T, err)
	return client
}

func (f *fixture) dialHTTP2() (*http.ClientConn, error) {
	transport := &http.Transport{
		TLSClientConfig:    f.clientTLS("proxy.test"),
		ForceAttemptHTTP2:  true,
		DisableCompression: true,
	}
	client, err := transport.NewClientConn(f.context(), "https", f.tlsAddr())
	if err != nil {
		return nil, err
	}
	f.T.Cleanup(func() { client.Close() })
	return client, nil
}

// http3Client is like http2Client, over HTTP/3.
func (f *fixture) http3Client() *http3.ClientConn {
	f.T.Helper()
	config := &quic.Config{
		EnableDatagrams:   true,
		InitialPacketSize: 1350, // room for a datagram that carries another QUIC connection's first packet
	}
	conn := f.dialQUIC(net.UDPAddrFromAddrPort(f.start().Addrs().TLS[0]), "proxy.test", config)
	transport := &http3.Transport{EnableDatagrams: true, DisableCompression: true}
	return transport.NewClientConn(conn)
}

// dialQUIC opens a connection for HTTP/3, which lasts as long as the test.
func (f *fixture) dialQUIC(addr net.Addr, serverName string, config *quic.Config) *quic.Conn {
	f.T.Helper()
	transport := &quic.Transport{Conn: f.listenUDP()}
	f.T.Cleanup(func() { transport.Close() })
	config.HandshakeIdleTimeout = labtest.Patience
	conn, err := transport.Dial(f.context(), addr, f.clientTLS(serverName, "h3"), config)
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") })
	return conn
}
