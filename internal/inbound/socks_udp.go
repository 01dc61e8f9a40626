package inbound

import (
	"bytes"
	"context"
	"io"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/socks"
)

// Limits of one association.
const (
	maxFlows       = 64
	evictableAfter = 5 * time.Second // of disuse, after which a flow gives way to a new one if there is no room
	flowQueue      = 64              // datagrams that wait for a flow; more are dropped
	refusalBackoff = time.Second     // for which a refused destination is not tried, or logged, again
)

// An association is a SOCKS5 UDP ASSOCIATE (RFC 1928 §7). It takes datagrams from one sender, and gives each
// destination a flow, with its own request, goroutine and socket. All of it ends with the TCP connection.
type association struct {
	handler *Handler
	peer    peer
	socket  *net.UDPConn
	sender  netip.AddrPort // its port is zero until the first datagram, unless the client gave one
	running sync.WaitGroup

	mu    sync.Mutex
	flows map[destination]*socksFlow
}

type destination struct {
	host string // as the client writes it
	port uint16
}

func (c socksClient) serveAssociate(call call) {
	call.Entry.Door = journal.DoorSOCKSUDP
	if err := call.Authenticate(); err != nil {
		call.refuseTunnel(c, err)
		return
	}
	local := sock.AddrPort(c.conn.LocalAddr()).Addr()
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, 0)))
	if err != nil {
		call.refuseTunnel(c, err)
		return
	}
	defer socket.Close()
	bound := sock.AddrPort(socket.LocalAddr())
	c.handler.udpRelays.Store(bound, nil)
	defer c.handler.udpRelays.Delete(bound)
	if err := c.req.Reply(c.conn, socks.Succeeded, bound); err != nil {
		return
	}

	a := &association{
		handler: c.handler,
		peer:    peer{ctx: c.ctx, client: call.Client}, // with the credentials that the call has gained
		socket:  socket,
		sender:  netip.AddrPortFrom(c.client.Addr.Addr(), c.req.Port),
		flows:   map[destination]*socksFlow{},
	}
	grant := call.Grant(c.session)
	defer grant.Release()
	a.run(c.conn, call.settings.IdleTimeout)
}

// run serves datagrams until the client closes the control connection, or the association idles.
func (a *association) run(control net.Conn, idleTimeout time.Duration) {
	control.SetDeadline(time.Time{})
	ctx, cancel := context.WithCancel(a.peer.ctx)
	a.running.Go(func() {
		_, _ = io.Copy(io.Discard, control)
		a.socket.Close()
	})
	a.receive(ctx, idleTimeout)
	cancel()
	control.Close()
	a.running.Wait()
}

func (a *association) receive(ctx context.Context, idleTimeout time.Duration) {
	buf := make([]byte, math.MaxUint16)
	for {
		a.socket.SetReadDeadline(time.Now().Add(idleTimeout))
		n, from, err := a.socket.ReadFromUDPAddrPort(buf)
		if fault.Timeout.Has(err) && a.hasFlows() {
			continue
		}
		if err != nil {
			return
		}
		datagram, err := socks.ParseDatagram(buf[:n])
		if err == nil && a.acceptSender(from) {
			a.dispatch(ctx, datagram)
		}
	}
}

// acceptSender reports whether a datagram is the client's. The first one from its address settles its port.
func (a *association) acceptSender(from netip.AddrPort) bool {
	if from.Addr().Unmap().WithZone("") != a.sender.Addr() {
		return false
	}
	if a.sender.Port() == 0 {
		a.sender = netip.AddrPortFrom(a.sender.Addr(), from.Port())
	}
	return from.Port() == a.sender.Port()
}

func (a *association) hasFlows() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.flows) > 0
}

// dispatch queues a datagram for its destination's flow, or drops it if there is no room.
func (a *association) dispatch(ctx context.Context, datagram socks.Datagram) {
	a.mu.Lock()
	defer a.mu.Unlock()
	to := destination{datagram.Host, datagram.Port}
	f := a.flows[to]
	if f == nil {
		if len(a.flows) == maxFlows && !a.evictStalest() {
			return
		}
		f = &socksFlow{association: a, to: to, queue: make(chan []byte, flowQueue)}
		f.ctx, f.cancel = context.WithCancelCause(ctx)
		a.flows[to] = f
		a.running.Go(f.run)
	}
	f.lastUse = time.Now()
	select {
	case f.queue <- bytes.Clone(datagram.Payload):
	default:
	}
}

// evictStalest ends the flow that was used longest ago, if that was long enough ago, and reports whether it did.
func (a *association) evictStalest() bool {
	var stalest *socksFlow
	for _, f := range a.flows {
		if stalest == nil || f.lastUse.Before(stalest.lastUse) {
			stalest = f
		}
	}
	if time.Since(stalest.lastUse) < evictableAfter {
		return false
	}
	stalest.cancel(fault.ErrIdle)
	delete(a.flows, stalest.to)
	return true
}

func (a *association) remove(f *socksFlow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.flows[f.to] == f { // an evicted flow may have a successor
		delete(a.flows, f.to)
	}
}

// A socksFlow is the client's end of one destination's flow.
type socksFlow struct {
	association *association
	to          destination
	queue       chan []byte
	ctx         context.Context
	cancel      context.CancelCauseFunc
	lastUse     time.Time // guarded by the association's mutex
}

func (f *socksFlow) run() {
	a := f.association
	defer a.remove(f)
	defer f.cancel(nil)
	defer fault.Contain(func(error) { a.socket.Close() })

	c := a.handler.newCall(&a.peer, journal.DoorSOCKSUDP)
	host, err := hostname.Normalize(f.to.host)
	if err != nil {
		c.refuseTunnel(f, fault.BadRequest.Errorf("%w", err))
		return
	}
	client := c.Client.Addr.Addr()
	if err := a.handler.admitStream(client); err != nil {
		c.refuseTunnel(f, err)
		return
	}
	defer a.handler.releaseStream(client)
	c.Absolute = hostname.IsAbsolute(f.to.host)
	c.serveUDP(f.ctx, host, f.to.port, f)
}

// AcceptUDP implements core.UDPClient.
func (f *socksFlow) AcceptUDP(string) (connect.Packets, error) { return f, nil }

// refuse has no way to tell the client. The flow stays for a while, to swallow the datagrams that follow.
func (f *socksFlow) refuse(*fault.Error) {
	select {
	case <-time.After(refusalBackoff):
	case <-f.ctx.Done():
	}
}

func (f *socksFlow) ReadPacket() ([]byte, error) {
	select {
	case payload := <-f.queue:
		return payload, nil
	case <-f.ctx.Done():
		return nil, context.Cause(f.ctx)
	}
}

// WritePacket drops what cannot be sent, such as a datagram that its header makes too long.
func (f *socksFlow) WritePacket(payload []byte) error {
	datagram := socks.Datagram{Host: f.to.host, Port: f.to.port, Payload: payload}
	_, _ = f.association.socket.WriteToUDPAddrPort(datagram.Append(nil), f.association.sender)
	return nil
}

func (f *socksFlow) Close() error {
	f.cancel(nil)
	return nil
}
