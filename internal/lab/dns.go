package lab

import (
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
	zone        zone
	hook        Hook
	queries     []loggedQuery
	connections int
}

// A Hook sees each query, as "name TYPE", and may change the reply. It returns false to stay silent.
type Hook func(query string, reply *dns.Msg) bool

// A loggedQuery is one query message. A retransmission is equal to the first.
type loggedQuery struct {
	id    uint16
	label string // "name TYPE"
}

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
	l.closeLater(udp)
	go d.servePackets(udp)
	return d, nil
}

// SetZone replaces the zone. Names need no final dot. The type RAW takes the hexadecimal RDATA of an HTTPS record,
// which may be malformed.
func (d *DNS) SetZone(text string) error {
	parsed, err := parseZone(text)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.zone = parsed
	return nil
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
	var labels []string
	for _, query := range d.queries {
		labels = append(labels, query.label)
	}
	slices.Sort(labels)
	return labels
}

// Lookups returns how many queries there have been, not counting retransmissions, which a slow machine causes.
func (d *DNS) Lookups() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	distinct := map[loggedQuery]bool{}
	for _, query := range d.queries {
		distinct[query] = true
	}
	return len(distinct)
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
func (d *DNS) respond(packed []byte, overUDP bool) []byte {
	var query dns.Msg
	if query.Unpack(packed) != nil || len(query.Question) != 1 {
		return nil
	}
	q := query.Question[0]
	label := strings.TrimSuffix(q.Name, ".") + " " + dns.Type(q.Qtype).String()
	d.mu.Lock()
	zone, hook := d.zone, d.hook
	if len(d.queries) < maxLoggedQueries {
		d.queries = append(d.queries, loggedQuery{query.Id, label})
	}
	d.mu.Unlock()

	reply := new(dns.Msg).SetReply(&query)
	reply.RecursionAvailable = true
	zone.answer(reply, q)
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
	packed, _ = reply.Pack()
	return packed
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
