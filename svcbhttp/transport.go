// Package svcbhttp is an HTTP transport that follows HTTPS records (RFC 9460).
//
//	client := &http.Client{Transport: &svcbhttp.Transport{}}
//
// Such a client gets aliases, ports, failover, the upgrade from http to https, HTTP/3, Encrypted Client Hello and
// Alt-Svc. It resolves, dials and pools with the code that svcbproxy uses for its own clients, and needs no server.
package svcbhttp

import (
	"cmp"
	"crypto/tls"
	"maps"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// idleTimeout is how long an unused connection is kept, as in http.DefaultTransport.
const idleTimeout = 90 * time.Second

// A Transport is an [http.RoundTripper] that follows HTTPS records. The zero Transport uses the system's DNS and roots.
//
// It keeps connections open, so it should be reused. It is safe for concurrent use. After its first use it must not be
// changed or copied.
type Transport struct {
	// Resolver finds the endpoints, and stays the caller's to close. If it is nil, the Transport runs one of its own.
	Resolver *svcbresolve.Resolver

	// TLSClientConfig is used over TCP and QUIC. NextProtos is ignored, and an endpoint's ECH key takes the place of
	// EncryptedClientHelloConfigList. A MaxVersion below TLS 1.3 rules out HTTP/3 and ECH.
	TLSClientConfig *tls.Config

	// DisableUpgrade leaves http requests in clear text, even if their host has an HTTPS record (RFC 9460 §9.5).
	DisableUpgrade bool
	// DisableCompression keeps the Transport from asking for gzip and decoding it, as in [http.Transport].
	DisableCompression bool

	// ConnectTimeout bounds the attempts to open one connection, with their TLS handshakes. Zero means 10 seconds.
	ConnectTimeout time.Duration
	// AttemptDelay is how long an attempt runs before the next starts beside it. Zero means 250 milliseconds.
	AttemptDelay time.Duration

	// Schemes names the scheme whose records DialContext follows for a port, such as "dns" for 853. With an empty
	// scheme it follows none.
	Schemes map[uint16]string

	once    sync.Once
	direct  core.Direct // without its resolver
	system  *systemResolver
	flushes atomic.Uint64 // the resolver's count when it was last used
}

// RoundTrip implements [http.RoundTripper]. An http request whose host has an HTTPS record is sent over TLS, and never
// in clear text; Response.TLS shows that.
//
// An error is the cause of the request's context, the error of its body, or an [*Error].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	x := newExchange(req)
	resp, err := x.run(t)
	if err != nil {
		x.end(err)
		return nil, err
	}
	return resp, nil
}

// CloseIdleConnections closes the idle connections, and each of the others when its requests have ended. It also stops
// the Transport's own resolver. That leaves no goroutine or socket, and the Transport can still be used.
func (t *Transport) CloseIdleConnections() {
	t.once.Do(t.init)
	t.direct.Pool.RetireAll()
	t.system.stop()
}

func (t *Transport) init() {
	t.direct.Dialer = dial.New(dial.Config{
		Network:      sock.Portable{KeepAlive: true},
		Timeout:      t.ConnectTimeout,
		AttemptDelay: t.AttemptDelay,
		TLS:          cmp.Or(t.TLSClientConfig, new(tls.Config)),
	})
	t.direct.Pool = upstream.NewPool(t.direct.Dialer, idleTimeout)
	t.direct.NoUpgrade = t.DisableUpgrade
	t.direct.Schemes = maps.Clone(t.Schemes)

	// The connections of a Transport that is dropped idle out, but its resolver would watch the network for ever.
	t.system = new(systemResolver)
	runtime.AddCleanup(t, (*systemResolver).stop, t.system)
}

// wayOut returns the request path. Its resolver stays open until release is called.
func (t *Transport) wayOut() (_ *core.Direct, release func(), err error) {
	t.once.Do(t.init)
	direct := t.direct
	direct.Resolver, release = t.Resolver, func() {}
	if t.Resolver == nil {
		direct.Resolver, err = t.system.acquire()
		release = t.system.release
	}
	if err != nil {
		return nil, nil, err
	}
	flushes := direct.Resolver.Flushes()
	if t.flushes.Swap(flushes) != flushes { // the network or the records have changed
		direct.Forget()
	}
	return &direct, release, nil
}
