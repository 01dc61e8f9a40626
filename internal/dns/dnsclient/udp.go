package dnsclient

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const firstRetransmit = 400 * time.Millisecond // and twice as long each time after

// udp is plain DNS. Every query has a socket of its own, so that its port is as hard to guess as its id.
type udp struct {
	addr      netip.AddrPort
	tcpDialer *dialer // for a reply that is truncated
}

func (udp) close() {}

func (u udp) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := u.roundTrip(ctx, q, dnsmsg.Options{ID: randomID()})
	if err == nil && reply.Rcode == dns.RcodeFormatError { // the server may not know EDNS (RFC 6891 §7)
		reply, err = u.roundTrip(ctx, q, dnsmsg.Options{ID: randomID(), NoEDNS: true})
	}
	if err == nil && reply.Truncated {
		tcp := newStream(u.tcpDialer)
		defer tcp.close()
		return tcp.exchange(ctx, q)
	}
	return reply, err
}

// roundTrip sends the query, and retransmits it until a reply arrives or ctx ends.
func (u udp) roundTrip(ctx context.Context, q dnsmsg.Question, opts dnsmsg.Options) (*dnsmsg.Reply, error) {
	query, err := dnsmsg.Query(q, opts)
	if err != nil {
		return nil, err
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(u.addr))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()

	buf := make([]byte, dnsmsg.UDPSize+1) // the extra byte reveals an oversized reply
	for wait := firstRetransmit; ; wait *= 2 {
		if _, err := conn.Write(query); err != nil {
			return nil, err
		}
		conn.SetReadDeadline(time.Now().Add(wait))
		reply, err := awaitReply(conn, buf, opts.ID, q)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply, err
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
