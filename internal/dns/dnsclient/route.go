package dnsclient

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// A Route is the list of servers for a domain. Every query goes through the list in the same order, as with glibc.
type Route struct {
	servers   []*server
	protected bool
	native    bool // A and AAAA queries go to the operating system's resolver
	// ranked says that the servers may know different things, as an office's resolver and a public one do.
	ranked bool

	hedge    time.Duration // how long a server may stay silent before the next is asked too
	timeout  time.Duration // of a query to one server
	rounds   int           // how often the list is gone through for an address, while every server reports a failure
	rotate   bool
	rotation atomic.Uint32

	// lifetime and running cover the queries of a failover, which can outlast their caller.
	lifetime context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup
}

// A Response is a reply, and where it came from.
type Response struct {
	*dnsmsg.Reply
	// Rank is zero if the first server replied, and higher the further down the list its stand-in is.
	Rank int
	// Native says that the operating system gave the addresses, without their CNAMEs, TTLs or flags.
	Native bool
}

func newRoute(servers []*server, timeouts Timeouts) *Route {
	r := &Route{
		servers:   servers,
		protected: len(servers) > 0 && !slices.ContainsFunc(servers, func(s *server) bool { return !s.encrypted() }),
		hedge:     timeouts.Hedge,
		timeout:   cmp.Or(timeouts.Query, DefaultTimeout),
		rounds:    1,
	}
	r.lifetime, r.cancel = context.WithCancel(context.Background())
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
	r.cancel()
	r.running.Wait()
	for _, s := range r.servers {
		s.close()
	}
}

// Exchange asks the servers in turn. If none gives a final reply, it returns the failure that says most.
func (r *Route) Exchange(ctx context.Context, q dnsmsg.Question) (Response, error) {
	switch {
	case hostname.Within(q.Name, "onion"): // RFC 7686 §2
		return Response{Reply: &dnsmsg.Reply{Rcode: dns.RcodeNameError}}, nil
	case r.native && q.IsAddress():
		reply, err := askOperatingSystem(ctx, q, r.timeout)
		return Response{Reply: reply, Native: true}, err
	case len(r.servers) == 0: // DNS is off
		return Response{Reply: &dnsmsg.Reply{Rcode: dns.RcodeNameError}}, nil
	}

	started := time.Now()
	result := r.askAll(ctx, q)
	for range r.rounds - 1 {
		worthRepeating := q.IsAddress() && result.reply != nil && !result.isFinal()
		if !worthRepeating || time.Since(started) > r.timeout {
			break
		}
		again := r.askAll(ctx, q)
		if again.reply != nil {
			result = again
		}
	}
	response := Response{Reply: result.reply}
	if r.ranked {
		response.Rank = result.server.rank
	}
	return response, result.err
}

// askAll goes through the list once.
func (r *Route) askAll(ctx context.Context, q dnsmsg.Question) outcome {
	if len(r.servers) > 1 {
		return newFailover(r, q).run(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	return r.servers[0].ask(ctx, q)
}

// order returns the servers in the order for the next query.
func (r *Route) order() []*server {
	if !r.rotate {
		return r.servers
	}
	first := int(r.rotation.Add(1) % uint32(len(r.servers)))
	return slices.Concat(r.servers[first:], r.servers[:first])
}
