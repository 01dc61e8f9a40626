package proxy

import (
	"bytes"
	"context"
	"io"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/socks"
)

// Limits of one association.
const (
	maxFlows     = 64
	flowRest     = 5 * time.Second // after which a flow gives way to a new one, if there is no room
	flowQueue    = 64              // datagrams that wait for a flow; more are dropped
	refusalQuiet = time.Second     // for which a refused destination is not tried, or logged, again
)

// An association is a SOCKS5 UDP ASSOCIATE (RFC 1928 §7). It takes datagrams from one sender, and gives each
// destination a flow, with its own job, goroutine and socket. All of it ends with the TCP connection.
type association struct {
	server  *Server
	visitor visitor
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

func (j *job) associate(door socksDoor) {
	j.entry.Door = journal.DoorSOCKSUDP
	a := &association{server: j.server, visitor: *j.visitor, sender: netip.AddrPortFrom(door.addr.Addr(), door.req.Port), flows: map[destination]*socksFlow{}}
	a.visitor.credentials = j.credentials
	err := j.authenticate()
	if err == nil {
		a.socket, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addrPort(door.conn.LocalAddr()).Addr(), 0)))
	}
	if err != nil {
		j.refuseTunnel(door, err)
		return
	}
	defer a.socket.Close()
	bound := addrPort(a.socket.LocalAddr())
	j.server.listeners.relays.Store(bound, nil)
	defer j.server.listeners.relays.Delete(bound)
	if door.req.Reply(door.conn, socks.Succeeded, bound) != nil {
		return
	}
	door.conn.SetDeadline(time.Time{})
	ctx, cancel := context.WithCancel(door.ctx)
	a.running.Go(func() {
		_, _ = io.Copy(io.Discard, door.conn)
		a.socket.Close()
	})
	a.receive(ctx, j.cfg.IdleTimeout)
	cancel()
	door.conn.Close()
	a.running.Wait()
}

func (a *association) receive(ctx context.Context, idle time.Duration) {
	buf := make([]byte, math.MaxUint16)
	for {
		a.socket.SetReadDeadline(time.Now().Add(idle))
		n, from, err := a.socket.ReadFromUDPAddrPort(buf)
		if fault.Timeout.Has(err) && a.busy() {
			continue
		} else if err != nil {
			return
		}
		datagram, err := socks.ParseDatagram(buf[:n])
		if err != nil || from.Addr().Unmap().WithZone("") != a.sender.Addr() {
			continue
		}
		if a.sender.Port() == 0 {
			a.sender = netip.AddrPortFrom(a.sender.Addr(), from.Port())
		}
		if from.Port() == a.sender.Port() {
			a.dispatch(ctx, datagram)
		}
	}
}

func (a *association) busy() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.flows) > 0
}

func (a *association) dispatch(ctx context.Context, datagram socks.Datagram) {
	a.mu.Lock()
	defer a.mu.Unlock()
	to := destination{datagram.Host, datagram.Port}
	f := a.flows[to]
	if f == nil {
		if len(a.flows) == maxFlows {
			stalest := slices.MinFunc(slices.Collect(maps.Values(a.flows)), func(a, b *socksFlow) int { return a.lastUse.Compare(b.lastUse) })
			if time.Since(stalest.lastUse) < flowRest {
				return
			}
			stalest.cancel()
			delete(a.flows, stalest.to)
		}
		f = &socksFlow{association: a, to: to, queue: make(chan []byte, flowQueue)}
		f.ctx, f.cancel = context.WithCancel(ctx)
		a.flows[to] = f
		a.running.Go(f.run)
	}
	f.lastUse = time.Now()
	select {
	case f.queue <- bytes.Clone(datagram.Payload):
	default:
	}
}

// A socksFlow is the door, and then the client's end, of one destination's flow.
type socksFlow struct {
	*association
	to      destination
	queue   chan []byte
	ctx     context.Context
	cancel  context.CancelFunc
	lastUse time.Time
}

func (f *socksFlow) run() {
	defer func() {
		f.cancel()
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.flows[f.to] == f {
			delete(f.flows, f.to)
		}
	}()
	defer fault.Contain(func(error) { f.socket.Close() })
	j := f.server.newJob(&f.visitor, journal.DoorSOCKSUDP)
	host, err := hostname.Normalize(f.to.host)
	if err != nil {
		j.refuseTunnel(f, fault.BadRequest.Errorf("%w", err))
		return
	}
	release, err := f.server.countStream(j.engine, f.visitor.addr.Addr())
	if err != nil {
		j.refuseTunnel(f, err)
		return
	}
	defer release()
	j.flow(f.ctx, f, host, f.to.port)
}

func (f *socksFlow) acceptUDP(dial.Route) (connect.Packets, error) { return f, nil }

// refuse has no way to tell the client.
func (f *socksFlow) refuse(*fault.Error) {
	select {
	case <-time.After(refusalQuiet):
	case <-f.ctx.Done():
	}
}

func (f *socksFlow) ReadPacket() ([]byte, error) {
	select {
	case payload := <-f.queue:
		return payload, nil
	case <-f.ctx.Done():
		return nil, io.EOF
	}
}

// WritePacket drops what cannot be sent, such as a datagram that its header makes too long.
func (f *socksFlow) WritePacket(payload []byte) error {
	_, _ = f.socket.WriteToUDPAddrPort(socks.Datagram{Host: f.to.host, Port: f.to.port, Payload: payload}.Append(nil), f.sender)
	return nil
}

func (f *socksFlow) Close() error {
	f.cancel()
	return nil
}
