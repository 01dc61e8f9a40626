package dnsclient

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A fakeServer is a transport without a socket, so that synctest's clock can advance while it stays silent.
type fakeServer struct {
	rcode   int
	silent  bool
	queries int
}

func (s *fakeServer) exchange(ctx context.Context, _ dnsmsg.Question) (*dnsmsg.Reply, error) {
	s.queries++
	if s.silent {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return &dnsmsg.Reply{Rcode: s.rcode}, nil
}

func (*fakeServer) close() {}

func TestServerThatAnsweredIsAskedFirstForAWhile(t *testing.T) {
	for name, broken := range map[string]*fakeServer{
		"silent":   {silent: true},
		"REFUSED":  {rcode: dns.RcodeRefused},
		"SERVFAIL": {rcode: dns.RcodeServerFailure},
	} {
		synctest.Test(t, func(t *testing.T) {
			route := &Route{
				servers:    []server{{transport: broken}, {transport: &fakeServer{}}},
				hedgeDelay: time.Second,
			}
			expectAnswer(t, route, "a.test")
			expectAnswer(t, route, "b.test")
			labtest.Equal(t, name+": queries to the broken server", broken.queries, 1)

			time.Sleep(preferenceTTL + time.Second)
			expectAnswer(t, route, "c.test")
			labtest.Equal(t, name+": queries once the preference has ended", broken.queries, 2)
		})
	}
}

// expectAnswer asks for the A record of name, and wants a reply without an error code.
func expectAnswer(t *testing.T, route *Route, name string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), labtest.Patience)
	defer cancel()
	reply, err := route.Exchange(ctx, dnsmsg.Question{Name: name, Type: dns.TypeA})
	labtest.Check(t, err)
	labtest.Equal(t, "response code for "+name, reply.Rcode, dns.RcodeSuccess)
}
