package lab

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// A DNS server answers from its zone as a recursive resolver would, following CNAMEs.
type DNS struct {
	Addr netip.AddrPort // for UDP and TCP
	lab  *Lab

	mu          sync.Mutex
	zone        map[string][]dns.RR
	hook        Hook
	queries     []string
	connections int
}

// A Hook sees each query, as "name TYPE", and may change the reply. It returns false to stay silent.
type Hook func(query string, reply *dns.Msg) bool

const maxLoggedQueries = 10000

// StartDNS starts another DNS server.
func (l *Lab) StartDNS() (*DNS, error) { return l.StartDNSAt("") }

// StartDNSAt starts one at an address of the caller's choice.
func (l *Lab) StartDNSAt(address string) (*DNS, error) {
	tcp, udp, err := listenBoth(address)
	if err != nil {
		return nil, err
	}
	d := &DNS{Addr: addrOf(tcp.Addr()), lab: l}
	l.serve(tcp, d.serveStream)
	l.own(udp)
	go d.servePackets(udp)
	return d, nil
}

// SetZone replaces the zone. Names need no final dot. The type RAW takes the hexadecimal RDATA of an HTTPS record,
// which may be malformed.
func (d *DNS) SetZone(text string) error {
	zone := map[string][]dns.RR{}
	for line := range strings.Lines(text) {
		rr, err := ParseRR(line)
		if err != nil {
			return fmt.Errorf("%q: %w", line, err)
		}
		if rr != nil {
			zone[rr.Header().Name] = append(zone[rr.Header().Name], rr)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.zone = zone
	return nil
}

// ParseRR reads one line of a lab zone. It returns nil for a blank one.
func ParseRR(line string) (dns.RR, error) {
	if fields := strings.Fields(line); len(fields) > 1 && fields[1] == "RAW" {
		header := dns.RR_Header{Name: dns.Fqdn(fields[0]), Rrtype: dns.TypeHTTPS, Class: dns.ClassINET, Ttl: 3600}
		return &dns.RFC3597{Hdr: header, Rdata: strings.Join(fields[2:], "")}, nil
	}
	return dns.NewRR(strings.TrimSpace(line))
}

// SetHook installs a hook, or with nil removes it.
func (d *DNS) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// Queries returns the queries so far, sorted, each as "name TYPE".
func (d *DNS) Queries() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(slices.Values(d.queries))
}

// Connections returns how many connections the server has accepted.
func (d *DNS) Connections() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.connections
}

func (d *DNS) countConnection() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.connections++
}

// respond returns the packed reply to a packed query, or nil for silence.
func (d *DNS) respond(wire []byte, overUDP bool) []byte {
	var query dns.Msg
	if query.Unpack(wire) != nil || len(query.Question) != 1 {
		return nil
	}
	q := query.Question[0]
	label := strings.TrimSuffix(q.Name, ".") + " " + dns.Type(q.Qtype).String()
	d.mu.Lock()
	zone, hook := d.zone, d.hook
	if len(d.queries) < maxLoggedQueries {
		d.queries = append(d.queries, label)
	}
	d.mu.Unlock()

	reply := new(dns.Msg).SetReply(&query)
	reply.RecursionAvailable = true
	fill(reply, zone, q)
	size := dns.MinMsgSize
	if opt := query.IsEdns0(); opt != nil {
		size = int(opt.UDPSize())
		reply.SetEdns0(opt.UDPSize(), false)
	}
	if hook != nil && !hook(label, reply) {
		return nil
	}
	if overUDP {
		reply.Truncate(size)
	}
	wire, _ = reply.Pack()
	return wire
}

func fill(reply *dns.Msg, zone map[string][]dns.RR, q dns.Question) {
	for name, seen := strings.ToLower(q.Name), map[string]bool{}; !seen[name]; {
		seen[name] = true
		records, exists := zone[name]
		for parent := name; !exists && parent != ""; {
			_, parent, _ = strings.Cut(parent, ".")
			records, exists = zone["*."+parent]
		}
		before, owner := len(reply.Answer), name
		for _, rr := range records {
			if cname, ok := rr.(*dns.CNAME); ok {
				name = cname.Target
			} else if rr.Header().Rrtype != q.Qtype {
				continue
			}
			rr = dns.Copy(rr)
			rr.Header().Name = owner
			reply.Answer = append(reply.Answer, rr)
		}
		if !exists {
			reply.Rcode = dns.RcodeNameError
		}
		if len(reply.Answer) == before {
			header := dns.RR_Header{Name: "test.", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 3600}
			reply.Ns = []dns.RR{&dns.SOA{Hdr: header, Ns: "ns.test.", Mbox: "lab.test.", Minttl: 3600}}
		}
	}
}

func (d *DNS) servePackets(conn net.PacketConn) {
	for {
		buf := make([]byte, dns.MinMsgSize)
		n, from, err := conn.ReadFrom(buf)
		if err != nil {
			return
		}
		go func() {
			if reply := d.respond(buf[:n], true); reply != nil {
				conn.WriteTo(reply, from)
			}
		}()
	}
}

func (d *DNS) serveStream(conn net.Conn) {
	d.countConnection()
	framed := &dns.Conn{Conn: conn}
	for {
		query, err := framed.ReadMsgHeader(nil)
		if err != nil {
			return
		}
		go func() {
			if reply := d.respond(query, false); reply != nil {
				framed.Write(reply)
			}
		}()
	}
}
