package proxy

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/socks"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A client that is not let in is told why in its own protocol. That takes reading its request, which is bounded so.
const (
	maxRefusing     = 256
	refusalPatience = time.Second
)

// A visitor is who is at the other end of a connection.
type visitor struct {
	ctx        context.Context // ends with the connection
	addr       netip.AddrPort
	cert       *access.Certificate
	secure     bool   // it came through a TLS listener
	serverName string // what it called the proxy there
	refusal    error  // why it may not use the proxy at all

	// Inside a tunnel, requests are for the tunnel's origin only, and come from whoever opened it.
	tunnel      svcbresolve.Origin
	credentials credentials
}

func (v *visitor) identify(state tls.ConnectionState, verifiedBy *x509.CertPool) {
	v.cert, v.serverName = access.Shown(state, verifiedBy), strings.ToLower(state.ServerName)
}

func (v *visitor) inTunnel() bool { return v.tunnel.Host != "" }

// A session is one client connection, or the inside of a tunnel in which the proxy speaks HTTP itself. One goroutine
// serves it, until it ends or hands the connection over.
type session struct {
	server *Server
	visitor
	conn     net.Conn
	wire     *h1.Conn // nil once handed over
	release  func()   // gives up the connection's place; nil once handed over
	protocol string   // as ALPN chose
	member
}

// A handover is a client's connection, passed on by its door. The new owner closes it, and then calls release.
type handover struct {
	conn    net.Conn
	early   []byte // already read from it
	release func()
}

func (h handover) close() {
	h.conn.Close()
	h.release()
}

func (s *Server) newSession(conn net.Conn, v visitor, release func()) *session {
	c := &session{server: s, visitor: v, conn: conn, release: release}
	c.wire = h1.NewConn(conn, s.engine.Load().cfg.MaxHead)
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.socket = conn
	s.sessions.add(&c.member)
	return c
}

func (c *session) end() {
	c.server.sessions.remove(&c.member)
	c.cancel(nil)
	if c.release == nil {
		return
	}
	c.conn.Close()
	if c.wire != nil {
		c.wire.Release()
	}
	c.release()
}

func (c *session) handOver() handover {
	h := handover{c.conn, c.wire.Release(), c.release}
	c.wire, c.release = nil, nil
	return h
}

// serveConn serves an accepted connection, for which working has been raised.
func (s *Server) serveConn(conn net.Conn, secure bool) {
	c := s.newSession(conn, visitor{addr: addrPort(conn.RemoteAddr()), secure: secure}, s.working.Done)
	defer c.end()
	defer fault.Contain(func(error) { sock.Reset(conn) })
	e := s.engine.Load()
	conn.SetDeadline(time.Now().Add(e.cfg.HandshakeTimeout))
	if hostname.InNetworks(e.cfg.ProxyProtocol, c.addr.Addr()) && !c.readProxyHeader() {
		return
	}
	if c.release, c.refusal = s.letIn(e, c.addr.Addr()); errors.Is(c.refusal, errNoTimeToExplain) {
		return
	} else if c.refusal != nil {
		conn.SetDeadline(time.Now().Add(refusalPatience))
	}
	if secure && !c.startTLS(e.tls) {
		return
	}
	if c.negotiatedHTTP2() {
		c.serveHTTP2()
		return
	}
	// One byte is all that can be waited for: a SOCKS greeting is only three.
	if first, err := c.wire.Peek(1); err == nil && socks.Detect(first[0]) {
		c.serveSOCKS()
	} else if err == nil {
		c.serveHTTP1()
	}
}

var errNoTimeToExplain = errors.New("too many clients are being refused")

// letIn admits a connection, or says why not. Either way, release ends its count and lowers working.
func (s *Server) letIn(e *engine, client netip.Addr) (release func(), refusal error) {
	if refusal = e.checkClient(client); refusal == nil {
		refusal = s.connections.Acquire(client, e.limits)
	}
	if refusal == nil {
		return func() { s.connections.Release(client); s.working.Done() }, nil
	}
	if s.refusing.Add(1) > maxRefusing {
		refusal = errNoTimeToExplain
	}
	return func() { s.refusing.Add(-1); s.working.Done() }, refusal
}

// countStream admits a stream or a UDP flow, which costs what a connection does, and so counts as one.
func (s *Server) countStream(e *engine, client netip.Addr) (release func(), refusal error) {
	limits := e.limits
	limits.Rate = 0
	return func() { s.connections.Release(client) }, s.connections.Acquire(client, limits)
}

// readProxyHeader learns the real client from a load balancer, and reports whether there is one to serve.
func (c *session) readProxyHeader() bool {
	if _, err := c.wire.Peek(1); err != nil {
		return false // a health check
	}
	header, err := proxyproto.Read(c.wire.Reader)
	if err != nil {
		c.logFailure(journal.DoorHTTP, fault.BadRequest.Errorf("no valid PROXY protocol header from a --proxy-protocol source: %w", err))
		return false
	}
	if source := addrPort(header.SourceAddr); header.Command.IsProxy() && source.IsValid() {
		c.addr = source
	}
	return true
}

// startTLS makes the session continue inside TLS.
func (c *session) startTLS(config *tls.Config) bool {
	if _, err := c.wire.Peek(1); err != nil {
		return false
	}
	secured := tls.Server(sock.WithPrefix(c.conn, c.wire.Release()), config)
	c.conn, c.wire = secured, h1.NewConn(secured, c.server.engine.Load().cfg.MaxHead)
	if err := secured.Handshake(); err != nil {
		advice := ""
		if c.inTunnel() { // OpenSSL's alert for an unknown CA arrives as a bad record
			advice = "; if it does not trust the interception CA, see svcbproxy ca"
		}
		c.logFailure(c.httpDoor(), fault.TLS.Errorf("TLS handshake with the client: %w%s", err, advice))
		return false
	}
	state := secured.ConnectionState()
	if c.protocol = state.NegotiatedProtocol; !c.inTunnel() {
		c.identify(state, config.ClientCAs)
	}
	return true
}

func (c *session) negotiatedHTTP2() bool { return c.protocol == "h2" }

func (v *visitor) httpDoor() journal.Door {
	if v.tunnel.Scheme == "https" {
		return journal.DoorIntercept
	}
	return journal.DoorHTTP
}

// logFailure records what went wrong before there was a request.
func (c *session) logFailure(door journal.Door, err error) {
	j := c.server.newJob(&c.visitor, door)
	j.entry.Origin = c.tunnel
	j.finish(err)
}
