package dnsclient

import (
	"context"
	"errors"
	"net"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const nativeTTL = 10 // seconds; the operating system's resolver does not report the real TTL

// askOperatingSystem looks up addresses with the system's resolver. Only a time-out or a temporary failure is an error:
// any other failure counts as no address.
func askOperatingSystem(ctx context.Context, q dnsmsg.Question, timeout time.Duration) (*dnsmsg.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	family := "ip6"
	if q.Type == dns.TypeA {
		family = "ip4"
	}
	// The final dot keeps the system from applying the search list again. A single label goes without, or it would not
	// be looked for on the local link.
	name := q.Name
	if strings.Contains(name, ".") {
		name += "."
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, family, name)
	dnsErr, ok := errors.AsType[*net.DNSError](err)
	if ok && (dnsErr.IsTimeout || dnsErr.IsTemporary) {
		return nil, err
	}
	reply := new(dnsmsg.Reply)
	for _, addr := range addrs {
		reply.Answer = append(reply.Answer, dnsmsg.AddrRecord(q.Name, nativeTTL, addr.Unmap().WithZone("")))
	}
	return reply, nil
}
