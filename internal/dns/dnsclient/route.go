package dnsclient

import (
	"context"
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
	preferenceTTL = time.Minute // how long a server that answered in place of the first is asked first
	nativeTTL     = 10          // seconds; the operating system's resolver does not report the real TTL
)

// A Route is the list of servers for a domain, in failover order.
type Route struct {
	servers    []server
	hedgeDelay time.Duration
	protected  bool
	native     bool // A and AAAA queries go to the operating system's resolver

	mu             sync.Mutex
	preferred      int // the index of the server to ask first
	preferredUntil time.Time
}

type server struct {
	spec
	transport
}

func newRoute(specs []spec, cfg Config) *Route {
	r := &Route{hedgeDelay: cfg.Timeouts.Hedge, protected: len(specs) > 0}
	for _, s := range specs {
		r.servers = append(r.servers, server{s, newTransport(s, cfg)})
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
	case r.native && q.IsAddress():
		return askOperatingSystem(ctx, q)
	case len(r.servers) == 0: // DNS is off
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

// An attempt is the outcome of asking one server of a route.
type attempt struct {
	server int // index in Route.servers
	reply  *dnsmsg.Reply
	err    error
}

// failOver asks one server after another, and returns the first final reply. It asks the next server when one fails, or
// has been silent for hedgeDelay; the earlier queries keep running.
func (r *Route) failOver(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	first := r.firstServer()
	attempts := make(chan attempt, len(r.servers))
	var reported attempt // what to return if no server gives a final reply
	started, failed := 0, 0
	for failed < len(r.servers) {
		var hedge <-chan time.Time
		if started < len(r.servers) {
			i := (first + started) % len(r.servers)
			running.Go(func() {
				reply, err := r.servers[i].ask(ctx, q)
				attempts <- attempt{i, reply, err}
			})
			started++
			hedge = time.After(r.hedgeDelay)
		}
		select {
		case <-hedge:
		case a := <-attempts:
			if a.err == nil && r.servers[a.server].isFinal(a.reply) {
				if a.server != first {
					r.prefer(a.server)
				}
				return a.reply, nil
			}
			failed++
			if failed == 1 || r.overridesEarlierFailure(a) {
				reported = a
			}
		}
	}
	return reported.reply, reported.err
}

// overridesEarlierFailure reports whether a failed attempt is the better one to report. With plain DNS, a reply says
// more than a transport error. With protected DNS, a refusal counts as "no record", so it must not hide that another
// server was unreachable, which may be an attack (RFC 9460 §3.1).
func (r *Route) overridesEarlierFailure(a attempt) bool {
	if r.protected {
		return a.err != nil
	}
	return a.err == nil
}

// isFinal reports whether the reply ends the failover.
func (s server) isFinal(reply *dnsmsg.Reply) bool {
	switch reply.Rcode {
	case dns.RcodeSuccess, dns.RcodeNameError:
		return true
	case dns.RcodeServerFailure:
		// This may be a failed DNSSEC validation, which a server that does not validate must not override.
		return s.encrypted()
	default:
		return false
	}
}

func (r *Route) firstServer() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Now().After(r.preferredUntil) {
		return 0
	}
	return r.preferred
}

func (r *Route) prefer(index int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.preferred, r.preferredUntil = index, time.Now().Add(preferenceTTL)
}

// askOperatingSystem looks up addresses with the system's resolver. Only a time-out or a temporary failure is an error:
// any other failure counts as no address.
func askOperatingSystem(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	family := "ip6"
	if q.Type == dns.TypeA {
		family = "ip4"
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, family, q.Name)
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
