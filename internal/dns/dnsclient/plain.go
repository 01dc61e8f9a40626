package dnsclient

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const firstRetransmit = 400 * time.Millisecond // and twice as long each time after

// plain is unencrypted DNS: over UDP with TCP for a truncated reply, or over TCP alone. Every UDP query has a socket of
// its own, so that its port is as hard to guess as its id.
type plain struct {
	addr    netip.AddrPort
	tcp     transport
	tcpOnly bool
	edns    ednsSupport
}

func newPlain(d *dialer) *plain {
	addr, _ := hostname.Addr(d.server.host)
	return &plain{addr: netip.AddrPortFrom(addr, d.server.port), tcp: newStream(d), tcpOnly: d.server.scheme == schemeTCP}
}

func (p *plain) close() { p.tcp.close() }

// exchange asks with EDNS, and again without it if that may be what the server objects to (RFC 6891 §6.2.2).
func (p *plain) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	q.noEDNS = p.edns.isBroken()
	reply, err := p.send(ctx, q)
	if err != nil || q.noEDNS || !p.edns.mayBeRejectedBy(reply) {
		return reply, err
	}
	q.noEDNS = true
	second, err := p.send(ctx, q)
	switch {
	case err == nil && isAnswer(second):
		p.edns.noteAnswer(q, second)
		return second, nil
	case reply.Rcode == dns.RcodeFormatError: // it says nothing about the name, and would keep the next server from being asked
		return second, err
	}
	return reply, nil
}

// send makes one query, and notes that the server knows EDNS if the reply proves that.
func (p *plain) send(ctx context.Context, q query) (reply *dnsmsg.Reply, err error) {
	wanted := q
	if !p.tcpOnly {
		reply, q, err = p.sendUDP(ctx, q)
	}
	if p.tcpOnly || (err == nil && reply.Truncated) {
		reply, err = p.tcp.exchange(ctx, q)
	}
	if err == nil && isAnswer(reply) && !wanted.noEDNS {
		p.edns.noteAnswer(q, reply)
	}
	return reply, err
}

// sendUDP retransmits the query until a reply arrives or ctx ends. Some gateways drop a query that has EDNS, so the
// later copies go without. All have the same id, so a reply to any of them counts. sent is the last copy.
func (p *plain) sendUDP(ctx context.Context, q query) (reply *dnsmsg.Reply, sent query, err error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(p.addr))
	if err != nil {
		return nil, q, err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()

	id := randomID()
	buf := make([]byte, dnsmsg.UDPSize+1) // the extra byte reveals an oversized reply
	for copies := 0; ; copies++ {
		q.noEDNS = q.noEDNS || (copies > 0 && copies >= p.edns.copiesToTry())
		packet, err := dnsmsg.Query(q.Question, dnsmsg.Options{ID: id, NoEDNS: q.noEDNS})
		if err != nil {
			return nil, q, err
		}
		if _, err := conn.Write(packet); err != nil {
			return nil, q, err
		}
		conn.SetReadDeadline(time.Now().Add(firstRetransmit << copies))
		reply, err := awaitReply(conn, buf, id, q.Question)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply, q, err
		}
	}
}

// awaitReply reads packets until one matches the query. The others are forged or belong to another query.
func awaitReply(conn net.Conn, buf []byte, id uint16, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	for {
		n, err := conn.Read(buf)
		oversized := n == len(buf)
		if err != nil && !oversized { // Windows reports an oversized packet as an error
			return nil, err
		}
		reply, err := dnsmsg.ParseReply(buf[:n], id, q)
		if errors.Is(err, dnsmsg.ErrMismatch) {
			continue
		}
		if err != nil || oversized {
			// The reply may have been cut off without the TC bit, so have it retried over TCP.
			return &dnsmsg.Reply{Truncated: true}, nil
		}
		return reply, nil
	}
}
