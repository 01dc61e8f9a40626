package dnsclient

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	hedgeDelay = 700 * time.Millisecond // how long a silent server has before the next is asked too
	stickiness = time.Minute            // how long a stand-in stays first
	nativeTTL  = 10                     // seconds; the operating system does not tell the real one
)

// A Route is a list of servers that stand in for each other.
type Route struct {
	servers   []server
	protected bool
	native    bool

	mu         sync.Mutex
	first      int
	firstUntil time.Time
}

type server struct {
	spec
	transport
}

func newRoute(specs []spec, roots *x509.CertPool) *Route {
	r := &Route{protected: len(specs) > 0}
	for _, s := range specs {
		r.servers = append(r.servers, server{s, newTransport(s, roots)})
		r.protected = r.protected && s.encrypted()
	}
	return r
}

// Protected reports whether every server is reached over an encrypted, authenticated transport.
func (r *Route) Protected() bool { return r.protected }

func (r *Route) String() string {
	names := make([]string, len(r.servers))
	for i, s := range r.servers {
		names[i] = s.String()
	}
	return strings.Join(names, ", ")
}

func (r *Route) close() {
	for _, s := range r.servers {
		s.close()
	}
}

// Exchange asks the servers in turn until one answers or ctx ends.
func (r *Route) Exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	switch {
	case r.native && (q.Type == dns.TypeA || q.Type == dns.TypeAAAA):
		return askOperatingSystem(ctx, q)
	case len(r.servers) == 0:
		return &dnsmsg.Reply{Rcode: dns.RcodeNameError}, nil
	case len(r.servers) == 1:
		return r.servers[0].ask(ctx, q)
	default:
		return r.failOver(ctx, q)
	}
}

func (s server) ask(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := s.exchange(ctx, q)
	if err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		return nil, fmt.Errorf("asking %s: %w", s.spec, err)
	}
	return reply, nil
}

func (r *Route) failOver(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	type outcome struct {
		index int
		reply *dnsmsg.Reply
		err   error
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	first := r.preferred()
	outcomes := make(chan outcome, len(r.servers))
	var best outcome
	for asked, finished := 0, 0; finished < len(r.servers); {
		var hedge <-chan time.Time
		if asked < len(r.servers) {
			i := (first + asked) % len(r.servers)
			running.Go(func() {
				reply, err := r.servers[i].ask(ctx, q)
				outcomes <- outcome{i, reply, err}
			})
			asked++
			hedge = time.After(hedgeDelay)
		}
		select {
		case <-hedge:
		case o := <-outcomes:
			if o.err == nil && r.servers[o.index].isFinal(o.reply) {
				if o.index != first {
					r.prefer(o.index)
				}
				return o.reply, nil
			}
			// With protected DNS a refusal means "no record", so it must not hide that another server was cut off.
			if finished++; finished == 1 || (o.err != nil) == r.protected {
				best = o
			}
		}
	}
	return best.reply, best.err
}

// isFinal reports whether no other server should be asked. A protected SERVFAIL may be a failed validation, and a
// server that does not validate must not get to overrule it.
func (s server) isFinal(reply *dnsmsg.Reply) bool {
	return reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError ||
		reply.Rcode == dns.RcodeServerFailure && s.encrypted()
}

func (r *Route) preferred() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Now().After(r.firstUntil) {
		return 0
	}
	return r.first
}

func (r *Route) prefer(index int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.first, r.firstUntil = index, time.Now().Add(stickiness)
}

func askOperatingSystem(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	family := "ip6"
	if q.Type == dns.TypeA {
		family = "ip4"
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, family, q.Name)
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && (dnsErr.IsTimeout || dnsErr.IsTemporary) {
		return nil, err
	}
	reply := new(dnsmsg.Reply)
	for _, addr := range addrs {
		reply.Answer = append(reply.Answer, dnsmsg.AddrRecord(q.Name, nativeTTL, addr.Unmap().WithZone("")))
	}
	return reply, nil
}
