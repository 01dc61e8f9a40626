package confine

import (
	"context"
	"encoding/hex"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/inbound"
)

// standInTTL is short, in seconds, so that a name in use is asked for again long before the table could forget it.
const standInTTL = 60

// maxForwarded bounds the queries that wait for the proxy's resolver.
const maxForwarded = 256

// existenceWait is how long an address query waits to learn whether its name exists. Clients give up after five seconds.
const existenceWait = 2 * time.Second

// A nameserver answers a confined command's queries.
//
// It gives stand-in addresses to every name but those known not to exist. Only the connection tells the port, without
// which neither the rules nor the HTTPS records can be applied.
type nameserver struct {
	standIns  *standInTable
	proxy     inbound.DNS
	forwarded atomic.Int32
}

// serve answers on the sockets until they are closed.
func (ns *nameserver) serve(udp *net.UDPConn, tcp *net.TCPListener) {
	for _, server := range []*dns.Server{{PacketConn: udp, UDPSize: dnsmsg.UDPSize}, {Listener: tcp}} {
		server.Handler = ns
		go server.ActivateAndServe() //nolint:errcheck // It ends with the error of a closed socket.
	}
}

// ServeDNS implements dns.Handler.
func (ns *nameserver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply := ns.answer(sock.AddrPort(w.RemoteAddr()), query)
	if _, overUDP := w.RemoteAddr().(*net.UDPAddr); overUDP {
		size := dns.MinMsgSize
		if opt := query.IsEdns0(); opt != nil {
			size = int(opt.UDPSize())
		}
		reply.Truncate(size)
	}
	_ = w.WriteMsg(reply) // the client asks again
}

func (ns *nameserver) answer(client netip.AddrPort, query *dns.Msg) *dns.Msg {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	if query.IsEdns0() != nil {
		reply.SetEdns0(dnsmsg.UDPSize, false)
	}
	if query.Opcode != dns.OpcodeQuery || len(query.Question) != 1 || query.Question[0].Qclass != dns.ClassINET {
		reply.Rcode = dns.RcodeNotImplemented
		return reply
	}

	q := query.Question[0]
	switch {
	case q.Qtype == dns.TypeA, q.Qtype == dns.TypeAAAA:
		reply.Answer, reply.Rcode = ns.addressRecord(client, q)
	case q.Qtype == dns.TypeHTTPS, q.Qtype == dns.TypeSVCB:
		// No records: the proxy follows them, and a client that did so too would ask for the target and not the origin.
	case q.Qtype == dns.TypePTR && isReverse(q.Name):
		reply.Answer, reply.Rcode = ns.pointerRecord(q)
	default:
		if forwarded := ns.forward(client, query); forwarded != nil {
			return forwarded
		}
		reply.Rcode = dns.RcodeServerFailure
	}
	return reply
}

func (ns *nameserver) addressRecord(client netip.AddrPort, q dns.Question) (answer []dns.RR, rcode int) {
	host, err := hostname.Normalize(q.Name)
	_, isAddr := hostname.Addr(host)
	if err != nil || isAddr || ns.nonexistent(client, host) {
		return nil, dns.RcodeNameError
	}
	addr, standIns := loopback4, standIns4
	if q.Qtype == dns.TypeAAAA {
		addr, standIns = netip.IPv6Loopback(), standIns6
	}
	if !hostname.Within(host, "localhost") { // RFC 6761 §6.3
		addr, err = ns.standIns.assign(host, standIns)
	}
	switch {
	case err != nil:
		return nil, dns.RcodeServerFailure
	case addr.Is4():
		return []dns.RR{&dns.A{Hdr: headerFor(q), A: addr.AsSlice()}}, dns.RcodeSuccess
	}
	return []dns.RR{&dns.AAAA{Hdr: headerFor(q), AAAA: addr.AsSlice()}}, dns.RcodeSuccess
}

// nonexistent lets a program that probes for a name, or falls back to another, see that there is none. In doubt it is false.
func (ns *nameserver) nonexistent(client netip.AddrPort, host string) bool {
	defer ns.forwarded.Add(-1)
	if ns.forwarded.Add(1) > maxForwarded {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), existenceWait)
	defer cancel()
	return ns.proxy.Nonexistent(ctx, client, host)
}

// pointerRecord knows only stand-ins. Programs make such queries by the way, and they would fill the summary of denials.
func (ns *nameserver) pointerRecord(q dns.Question) (answer []dns.RR, rcode int) {
	name := ns.standIns.name(parseReverse(q.Name))
	if name == "" {
		return nil, dns.RcodeNameError
	}
	return []dns.RR{&dns.PTR{Hdr: headerFor(q), Ptr: dns.Fqdn(name)}}, dns.RcodeSuccess
}

func headerFor(q dns.Question) dns.RR_Header {
	return dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass, Ttl: standInTTL}
}

// forward has the proxy answer, which it does only for a name that policy allows. It returns nil on a failure.
func (ns *nameserver) forward(client netip.AddrPort, query *dns.Msg) *dns.Msg {
	defer ns.forwarded.Add(-1)
	if ns.forwarded.Add(1) > maxForwarded {
		return nil
	}
	packed, err := query.Pack()
	if err != nil {
		return nil
	}
	reply := new(dns.Msg)
	if reply.Unpack(ns.proxy.Exchange(client, packed)) != nil {
		return nil
	}
	if opt := reply.IsEdns0(); opt != nil { // padding is for encrypted transports, and would not fit in a datagram
		opt.Option = slices.DeleteFunc(opt.Option, func(o dns.EDNS0) bool { return o.Option() == dns.EDNS0PADDING })
	}
	return reply
}

// judgeUnconnected puts the denied names that no connection has asked for into the journal.
func (ns *nameserver) judgeUnconnected() {
	for _, name := range ns.standIns.unconnected() {
		ns.proxy.NoteLookup(netip.AddrPortFrom(loopback4, 0), name)
	}
}

const (
	reverseZone4 = "in-addr.arpa."
	reverseZone6 = "ip6.arpa."
)

func isReverse(name string) bool {
	return dns.IsSubDomain(reverseZone4, name) || dns.IsSubDomain(reverseZone6, name)
}

// parseReverse returns the address that a name in a reverse zone spells, or the zero address.
func parseReverse(name string) netip.Addr {
	name = strings.ToLower(name)
	if octets, ok := strings.CutSuffix(name, "."+reverseZone4); ok {
		addr, _ := netip.ParseAddr(joinReversed(octets, "."))
		return addr
	}
	nibbles := strings.TrimSuffix(name, "."+reverseZone6)
	bytes, err := hex.DecodeString(joinReversed(nibbles, ""))
	if err != nil || len(bytes) != net.IPv6len {
		return netip.Addr{}
	}
	return netip.AddrFrom16([net.IPv6len]byte(bytes))
}

func joinReversed(name, separator string) string {
	labels := strings.Split(name, ".")
	slices.Reverse(labels)
	return strings.Join(labels, separator)
}
