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
	server spec
	addr   netip.AddrPort
}

func (udp) close() {}

func (u udp) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := u.roundTrip(ctx, q, dnsmsg.Options{ID: randomID()})
	if err == nil && reply.Rcode == dns.RcodeFormatError {
		reply, err = u.roundTrip(ctx, q, dnsmsg.Options{ID: randomID(), NoEDNS: true})
	}
	if err == nil && reply.Truncated {
		tcp := newStream(u.server, nil)
		defer tcp.close()
		return tcp.exchange(ctx, q)
	}
	return reply, err
}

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
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	buf := make([]byte, dnsmsg.UDPSize+1)
	for wait := firstRetransmit; ; wait *= 2 {
		if _, err := conn.Write(query); err != nil {
			return nil, err
		}
		conn.SetReadDeadline(time.Now().Add(wait))
		if reply, err := awaitReply(conn, buf, opts.ID, q); !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply, err
		}
	}
}

// awaitReply passes over packets that are forged or belong to another query.
func awaitReply(conn net.Conn, buf []byte, id uint16, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	for {
		n, err := conn.Read(buf)
		if n < len(buf) && err != nil { // Windows also reports an error for a packet that fills the buffer
			return nil, err
		}
		reply, err := dnsmsg.ParseReply(buf[:n], id, q)
		if errors.Is(err, dnsmsg.ErrMismatch) {
			continue
		}
		if err != nil || n == len(buf) {
			return &dnsmsg.Reply{Truncated: true}, nil // cut off without saying so: TCP will tell
		}
		return reply, nil
	}
}
