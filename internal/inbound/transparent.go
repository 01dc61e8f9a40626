package inbound

import (
	"cmp"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// A NamingListener is a transparent listener that knows the hosts behind its clients' addresses, as one does whose owner
// answers their DNS. Its clients are taken to be on this machine. Among a Server's Listeners, it is served as a transparent one.
type NamingListener struct {
	net.Listener
	// NameOf returns the normalised host that a client means by an address, or nothing. Any goroutine may call it.
	NameOf func(netip.Addr) string
	// UseDNS, if not nil, is given the way in for the queries that the owner leaves to the proxy, before the first Accept.
	UseDNS func(DNS)
}

// A Machine tells the proxy's own addresses from others.
type Machine interface {
	// Contains reports whether addr is one of the proxy's listeners.
	Contains(addr netip.AddrPort) bool
	// IsLocal reports whether addr is one of this machine's.
	IsLocal(addr netip.Addr) (bool, error)
}

// A TransparentDoor serves clients that believe they have reached a server: a firewall or DNS has sent them here.
type TransparentDoor struct {
	handler *Handler
	machine Machine
	dials   *sock.DialTracker // nil if the proxy's own connections cannot come back
	hellos  helloTracker
	nameOf  func(netip.Addr) string
}

// TransparentDoor returns the door of a listener, which may be a NamingListener. The proxy dials through network.
func (h *Handler) TransparentDoor(l net.Listener, machine Machine, network sock.Network) *TransparentDoor {
	door := &TransparentDoor{handler: h, machine: machine}
	door.dials, _ = network.(*sock.DialTracker)
	if naming, ok := l.(*NamingListener); ok {
		door.nameOf = naming.NameOf
		if naming.UseDNS != nil {
			naming.UseDNS(dnsDoor{h})
		}
	}
	return door
}

// Serve takes over a connection that a transparent listener has accepted, and returns at once.
func (d *TransparentDoor) Serve(conn net.Conn) {
	d.handler.open.Add(1)
	go d.serveConn(conn)
}

func (d *TransparentDoor) serveConn(conn net.Conn) {
	h := d.handler
	p := peer{client: access.Client{Addr: sock.RemoteAddrPort(conn)}, destination: d.destinationOf(conn)}
	p.client.Transparent = d.nameOf == nil // a NamingListener's owner has chosen its clients
	if p.client.Addr.Addr().IsLoopback() { // TPROXY lets any other client choose the socket's own address
		p.socket = conn
	}
	s := h.newSession(conn, p, h.open.Done)
	defer s.end()
	defer fault.Contain(func(error) { sock.Reset(conn) })

	settings := h.settings()
	conn.SetDeadline(time.Now().Add(settings.HandshakeTimeout))
	fromBalancer := hostname.InNetworks(settings.ProxyProtocol, p.client.Addr.Addr())
	if fromBalancer && !s.readProxyHeader() {
		return
	}
	s.client.Refusal = d.refuseStranger(settings.Gate, s.client.Addr.Addr())
	if !s.admit(settings) {
		return
	}
	c := &transparentClient{session: s, door: d, early: s.wire.TakeBuffered()}
	c.serve()
}

func (d *TransparentDoor) destinationOf(conn net.Conn) *originalDestination {
	dest := &originalDestination{addr: sock.OriginalDestination(conn)}
	if d.nameOf != nil {
		dest.host = d.nameOf(dest.addr.Addr())
	}
	dest.isProxy = d.machine.Contains(dest.addr)
	return dest
}

// refuseStranger keeps a listener on loopback from being an open proxy, since TPROXY and DNAT bring other machines there too.
func (d *TransparentDoor) refuseStranger(gate *access.Gate, client netip.Addr) error {
	if d.nameOf != nil {
		return nil
	}
	if len(gate.Networks)+len(gate.TransparentNetworks) > 0 {
		return gate.CheckTransparentAddr(client)
	}
	if isLocal, _ := d.machine.IsLocal(client); isLocal {
		return nil
	}
	const format = "%s is another machine, and may not use this proxy without --clients"
	return fault.Denied.Errorf(format, client).BySetting(access.SettingClients)
}

// A transparentClient is a session on a transparent listener, until it becomes a tunnel or shows that it speaks HTTP.
type transparentClient struct {
	*session
	door  *TransparentDoor
	early []byte // all that has been read
}

func (c *transparentClient) serve() {
	if c.destination.host != "" {
		c.handler.serveTunnel(c.ctx, c.newCall(), c.destination.host, c.destination.addr.Port(), c)
		return
	}
	if len(c.early) == 0 && !c.awaitFirstBytes() {
		return
	}
	first, err := c.sniff()
	if err != nil {
		c.newCall().refuseTunnel(c, fault.HeadTooLarge.Errorf("%w", err))
		return
	}
	if c.client.Refusal == nil {
		c.client.Refusal = c.refuseLoop()
	}

	// The proxy's own address takes no other protocol, so what might be HTTP there, such as CONNECT, is answered in HTTP.
	if first.Protocol == sniff.HTTP || c.destination.isProxy && startsLikeHTTP(c.early) {
		c.serveRequests()
		return
	}
	c.serveTunnel(first)
}

// serveTunnel joins the client to the host that its first bytes name, or else to the address that it dialled.
func (c *transparentClient) serveTunnel(first sniff.FirstBytes) {
	call := c.newCall()
	call.NoteFirstBytes(first)
	host, err := c.destination.hostFor(first.Host)
	if err == nil && first.Protocol == sniff.TLS {
		call.Entry.Origin = core.Origin{Host: host, Port: c.destination.addr.Port()}
		err = c.trackHello(call.Entry)
	}
	if err != nil {
		call.refuseTunnel(c, cmp.Or(call.Authenticate(), err)) // a stranger learns only that it is one
		return
	}
	c.handler.serveTunnel(c.ctx, call, host, c.destination.addr.Port(), c)
}

func (c *transparentClient) newCall() call {
	return c.handler.newCall(&c.peer, journal.DoorTransparent)
}

// serveRequests forwards each request by its own Host.
func (c *transparentClient) serveRequests() {
	c.wire.Release()
	c.conn = sock.WithPrefix(c.conn, c.early)
	c.wire = h1.NewConn(c.conn, c.handler.settings().MaxHead)
	c.serveHTTP1()
}

// awaitFirstBytes reports whether the client has spoken. If it has not, it has been dealt with.
func (c *transparentClient) awaitFirstBytes() bool {
	settings := c.handler.settings()
	serverMayGreet := !c.destination.isProxy && c.client.Refusal == nil
	if serverMayGreet {
		c.conn.SetReadDeadline(time.Now().Add(settings.AttemptDelay))
	}
	_, err := c.wire.Peek(1)
	c.early = c.wire.TakeBuffered()
	isSilent := errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, io.EOF)
	switch {
	case isSilent && serverMayGreet:
		c.serveSilent()
	case isSilent && c.client.Refusal != nil:
		c.newCall().refuseTunnel(c, c.client.Refusal)
	}
	return len(c.early) > 0
}

// serveSilent joins the client to the address that it dialled, unless it speaks before that server does.
func (c *transparentClient) serveSilent() {
	call := c.newCall()
	err := c.refuseLoop()
	if err == nil {
		c.early, err = call.settings.Engine.Tunnels.ServeSilent(c.ctx, call.Request, c.destination.addr, c)
	}
	if err != nil {
		call.Finish(err)
		sock.Reset(c.conn)
	}
}

// sniff reads on from a client that has begun to speak, until its protocol shows.
func (c *transparentClient) sniff() (sniff.FirstBytes, error) {
	patience := c.handler.settings().HandshakeTimeout
	if c.client.Refusal != nil {
		patience = refusalTimeout
	}
	c.conn.SetDeadline(time.Now().Add(patience))
	first, err := sniff.Resume(c.early, c.conn)
	c.early = first.Bytes
	return first, err
}

// Conn implements core.SilentClient.
func (c *transparentClient) Conn() net.Conn { return c.conn }

// HandOver implements core.SilentClient.
func (c *transparentClient) HandOver() core.ClientConn {
	conn := c.handOver()
	conn.Early = c.early
	return conn
}

// Accept implements core.TunnelClient. The client needs no telling.
func (c *transparentClient) Accept(string) (core.ClientConn, error) { return c.HandOver(), nil }
