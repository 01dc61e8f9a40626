// Package outbound assembles the way out: the resolver that finds endpoints, the dialler that races them, and the pool
// of HTTP connections. Its subpackages are the parts.
package outbound

import (
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Config configures a Stack.
type Config struct {
	DNS      svcbresolve.Config // New sets OnFlush
	Dial     dial.Config        // New sets Resolver
	PoolIdle time.Duration      // after which an unused connection to an origin is closed
}

// A Stack is the parts of the way out, joined so that they all forget what they know when the network changes.
type Stack struct {
	Resolver *svcbresolve.Resolver
	Dialer   *dial.Dialer
	Pool     *upstream.Pool
}

// New starts a Stack. Close it when done.
func New(cfg Config) (*Stack, error) {
	// The resolver's goroutine starts, and may flush, before the other parts exist.
	var started atomic.Pointer[Stack]
	cfg.DNS.OnFlush = func() {
		if s := started.Load(); s != nil {
			s.Forget()
		}
	}
	resolver, err := svcbresolve.New(cfg.DNS)
	if err != nil {
		return nil, err
	}
	cfg.Dial.Resolver = resolver
	dialer := dial.New(cfg.Dial)
	s := &Stack{Resolver: resolver, Dialer: dialer, Pool: upstream.NewPool(dialer, cfg.PoolIdle)}
	started.Store(s)
	return s, nil
}

// Forget drops what the dialler and the pool have learned. It should follow a flush of the resolver.
func (s *Stack) Forget() {
	s.Dialer.Forget()
	s.Pool.Flush()
}

// Close ends the look-ups and empties the pool. Requests that have their connection go on.
func (s *Stack) Close() {
	s.Resolver.Close()
	s.Pool.Close()
}
