package dnsclient

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// A server is one member of a route. It is down from when it has answered nothing at all for a while, until it sends
// any reply.
type server struct {
	spec
	transport

	mu         sync.Mutex
	lastReply  time.Time
	lastHost   string // the last name that it gave an address for
	lastPing   time.Time
	down       bool
	probeUntil time.Time // the end of the query that is left running to hear from a server that is down
}

// An outcome is the result of asking one server.
type outcome struct {
	server *server
	reply  *dnsmsg.Reply // nil if there is an error
	err    error
}

func (s *server) ask(ctx context.Context, q dnsmsg.Question) outcome {
	reply, err := s.exchange(ctx, query{Question: q})
	if err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		return outcome{server: s, err: fmt.Errorf("asking %s: %w", s.spec, err)}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastReply, s.down = time.Now(), false
	if q.Type == dns.TypeA && len(reply.Answer) > 0 {
		s.lastHost = q.Name
	}
	return outcome{server: s, reply: reply}
}

// isFinal reports whether the outcome stands, so that no other server is asked. For plain DNS this is glibc's rule.
func (o outcome) isFinal() bool {
	if o.err != nil {
		return false
	}
	switch o.reply.Rcode {
	case dns.RcodeSuccess:
		return !o.reply.Lame || o.server.encrypted()
	case dns.RcodeNameError:
		return true
	case dns.RcodeServerFailure:
		// This may be a failed DNSSEC validation, which a server that does not validate must not override.
		return o.server.encrypted()
	case dns.RcodeRefused, dns.RcodeNotImplemented:
		return false
	default:
		return !o.server.encrypted()
	}
}

// noteSilence marks the server as down, unless it has replied to some query since the given time.
func (s *server) noteSilence(since time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lastReply.Before(since) {
		s.down = true
	}
}

// claimPing returns questions that the server can probably answer from memory. It returns none if the server is down, or
// has replied or been pinged since the given time.
func (s *server) claimPing(since time.Time) []dnsmsg.Question {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down || s.lastReply.After(since) || s.lastPing.After(since) {
		return nil
	}
	s.lastPing = time.Now()
	questions := []dnsmsg.Question{{Name: "", Type: dns.TypeNS}} // of the root
	if s.lastHost != "" {
		questions = append(questions, dnsmsg.Question{Name: s.lastHost, Type: dns.TypeA})
	}
	return questions
}

func (s *server) isDown() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.down
}

// claimProbe reports whether a query that nobody waits for any more should run on to its deadline. A server that is
// down has one such query at a time, so that even a slow reply brings it back.
func (s *server) claimProbe(deadline time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.down || time.Now().Before(s.probeUntil) {
		return false
	}
	s.probeUntil = deadline
	return true
}
