package dnsclient

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dnsmsg"
)

// stallTimeout is how long a connection may bring no data at all, with a query waiting, before it is presumed dead.
// A NAT or a change of network ends connections without telling anyone.
const stallTimeout = 2 * time.Second

// A link is a connection that carries many queries at once.
type link interface {
	transport
	alive() bool
	received() uint64 // grows whenever data arrives
}

// shared is a transport that keeps one link open, and dials it again when it ends.
type shared struct {
	dial func(context.Context) (link, error)

	turn    chan struct{} // a mutex that can be waited for with a context
	current link
}

func newShared(dial func(context.Context) (link, error)) *shared {
	return &shared{dial: dial, turn: make(chan struct{}, 1)}
}

func (s *shared) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	l, reused, err := s.link(ctx)
	if err != nil {
		return nil, err
	}
	before := l.received()
	if reused {
		watchdog := time.AfterFunc(stallTimeout, func() {
			if l.received() == before {
				l.close()
			}
		})
		defer watchdog.Stop()
	}
	reply, err := l.exchange(ctx, q)
	if err == nil || ctx.Err() != nil || l.alive() {
		return reply, err
	}
	// Servers close connections when they like (RFC 7766 §6.2.4).
	if l, _, err = s.link(ctx); err != nil {
		return nil, err
	}
	return l.exchange(ctx, q)
}

func (s *shared) link(ctx context.Context) (l link, reused bool, err error) {
	var waited bool
	select {
	case s.turn <- struct{}{}:
	default:
		waited = true // perhaps for a dial, and a new link is not under suspicion
		select {
		case s.turn <- struct{}{}:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
	}
	defer func() { <-s.turn }()
	if s.current != nil && s.current.alive() {
		return s.current, !waited, nil
	}
	s.close()
	if l, err = s.dial(ctx); err == nil {
		s.current = l
	}
	return l, false, err
}

func (s *shared) close() {
	if s.current != nil {
		s.current.close()
		s.current = nil
	}
}
