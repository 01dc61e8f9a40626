// Package inbound is the ways in. Each turns its wire format into a [core.Request], and the outcome back into wire
// format. None looks a name up or dials.
//
//	http1.go       HTTP/1: forwarding, CONNECT and CONNECT-UDP
//	stream.go      the same over HTTP/2 (http2.go) and HTTP/3 (http3.go)
//	socks.go       SOCKS 4 and 5, and with socks_udp.go, UDP ASSOCIATE
//	tunnel.go      HTTP inside a tunnel, to upgrade or intercept it
//	transparent.go connections that a firewall or DNS has sent here
//	nameserver.go  the DNS queries of a confined command
//	errorpage.go   which failed requests get a page, and the probes of one that waits
//	grpc.go        a failed request as a gRPC client can read it
//	local.go       the proxy's own pages: the PAC file and DNS over HTTPS
package inbound

import (
	"crypto/tls"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
)

// KeepAliveTimeout is how long a client's connection may wait between requests.
const KeepAliveTimeout = 2 * time.Minute

// A client that is not admitted is told why in its own protocol. That takes reading its request, which these bound.
const (
	maxRefusals    = 256
	refusalTimeout = time.Second
)

var errTooManyRefusals = errors.New("too many clients are being refused")

// Settings are what the ways in use of one configuration. They never change: a reload makes others.
type Settings struct {
	Engine *core.Engine
	Gate   *access.Gate
	Limits access.Limits

	TLS           *tls.Config    // of the TLS listeners
	ProxyProtocol []netip.Prefix // load balancers, whose connections start with a PROXY header
	PACBypass     *hostname.Bypass
	DoH           bool
	ErrorPages    *pages.Setup

	MaxHead          int
	HandshakeTimeout time.Duration
	AttemptDelay     time.Duration
	IdleTimeout      time.Duration
}

func (s *Settings) keepAliveTimeout() time.Duration { return min(KeepAliveTimeout, s.IdleTimeout) }

// A Handler serves the connections that listeners accept. It outlives reloads, and takes the current settings for each
// request.
type Handler struct {
	settings    func() *Settings
	connections *access.Counter
	refusals    atomic.Int32 // connections that are open only to be refused
	noKeepAlive atomic.Bool
	sessions    registry
	open        sync.WaitGroup // counts each connection until it is closed, also once it has become a tunnel
	udpRelays   sync.Map       // the addresses of SOCKS UDP associations, as a set
}

// NewHandler returns a Handler that asks settings for the configuration in force.
func NewHandler(settings func() *Settings) *Handler {
	return &Handler{settings: settings, connections: access.NewCounter()}
}

// Connections returns how many connections, streams and UDP flows are open.
func (h *Handler) Connections() int { return h.connections.Open() }

// IsUDPRelay reports whether addr is a socket on which a SOCKS client's datagrams arrive.
func (h *Handler) IsUDPRelay(addr netip.AddrPort) bool {
	_, ok := h.udpRelays.Load(addr)
	return ok
}

// DisableKeepAlives makes each HTTP/1 connection end with its next response.
func (h *Handler) DisableKeepAlives() { h.noKeepAlive.Store(true) }

// Drain asks every client to leave once its requests are done. Tunnels go on.
func (h *Handler) Drain() { h.sessions.drain() }

// Abort resets every connection that has not been handed to the relay.
func (h *Handler) Abort() { h.sessions.abort() }

// Wait returns when every connection is closed. The listeners must have stopped.
func (h *Handler) Wait() { h.open.Wait() }

// admitConnection counts a new connection, or says why it is refused. Either way, release must follow its closing.
func (h *Handler) admitConnection(settings *Settings, client netip.Addr) (release func(), refusal error) {
	refusal = settings.Gate.CheckAddr(client)
	if refusal == nil {
		refusal = h.connections.Acquire(client, settings.Limits)
	}
	if refusal == nil {
		return func() {
			h.connections.Release(client)
			h.open.Done()
		}, nil
	}
	return h.countRefusal(refusal)
}

// countRefusal is admitConnection for a connection that is to be refused.
func (h *Handler) countRefusal(reason error) (release func(), refusal error) {
	refusal = reason
	if h.refusals.Add(1) > maxRefusals {
		refusal = errTooManyRefusals
	}
	return func() {
		h.refusals.Add(-1)
		h.open.Done()
	}, refusal
}

// admitStream counts a stream or a UDP flow, which costs what a connection does. releaseStream must follow a success.
func (h *Handler) admitStream(client netip.Addr) error {
	limits := h.settings().Limits
	limits.Rate = 0
	return h.connections.Acquire(client, limits)
}

func (h *Handler) releaseStream(client netip.Addr) { h.connections.Release(client) }
