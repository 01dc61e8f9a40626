package dnsclient

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// stallTimeout is how long a connection may bring no data at all, with a query waiting, before another is tried.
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

	turn     chan struct{} // a mutex that can be waited for with a context
	current  link
	previous link // which may still bring answers, until it idles out
}

func newShared(dial func(context.Context) (link, error)) *shared {
	return &shared{dial: dial, turn: make(chan struct{}, 1)}
}

func (s *shared) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	l, reused, err := s.link(ctx, nil)
	if err != nil {
		return nil, err
	}
	var reply *dnsmsg.Reply
	if reused {
		reply, err = s.hedge(ctx, l, q)
	} else {
		reply, err = l.exchange(ctx, q)
	}
	if err == nil || ctx.Err() != nil || l.alive() {
		return reply, err
	}
	return s.replace(ctx, l, q) // servers close connections when they like (RFC 7766 §6.2.4)
}

// hedge asks on a new link too if the old one stalls. The old one stays open, since the answer may only be slow.
func (s *shared) hedge(ctx context.Context, old link, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	before, second := old.received(), make(chan *dnsmsg.Reply, 1)
	watchdog := time.AfterFunc(stallTimeout, func() {
		defer close(second)
		if old.received() != before {
			return
		}
		if reply, err := s.replace(ctx, old, q); err == nil {
			second <- reply
			cancel()
		}
	})
	reply, err := old.exchange(ctx, q)
	if watchdog.Stop() {
		return reply, err
	}
	if err == nil {
		cancel()
	}
	if other := <-second; other != nil {
		return other, nil
	}
	return reply, err
}

// replace asks on another link than old.
func (s *shared) replace(ctx context.Context, old link, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	l, _, err := s.link(ctx, old)
	if err != nil {
		return nil, err
	}
	return l.exchange(ctx, q)
}

func (s *shared) link(ctx context.Context, avoid link) (l link, reused bool, err error) {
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
	if s.current != nil && s.current != avoid && s.current.alive() {
		return s.current, !waited, nil
	}
	if s.current != nil {
		closeLink(s.previous)
		s.previous, s.current = s.current, nil
	}
	if l, err = s.dial(ctx); err == nil {
		s.current = l
	}
	return l, false, err
}

func (s *shared) close() {
	closeLink(s.previous)
	closeLink(s.current)
}

func closeLink(l link) {
	if l != nil {
		l.close()
	}
}
