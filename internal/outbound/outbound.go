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

	cfg          Config
	dns          *sharedDNS
	applyRecords func() // until TakeOver, if the resolver is a predecessor's
}

// sharedDNS is what the Stacks of one resolver have in common.
type sharedDNS struct {
	user    atomic.Pointer[Stack] // the one in force; nil at first, when the resolver's goroutine may flush already
	machine string                // its fingerprint from before the resolver started
}

func (d *sharedDNS) onFlush() {
	if s := d.user.Load(); s != nil {
		s.Forget()
	}
}

// New starts a Stack. Close it when done.
func New(cfg Config) (*Stack, error) {
	dns := &sharedDNS{machine: machineFingerprint()}
	cfg.DNS.OnFlush = dns.onFlush
	resolver, err := svcbresolve.New(cfg.DNS)
	if err != nil {
		return nil, err
	}
	s := &Stack{Resolver: resolver, cfg: cfg, dns: dns}
	s.openPool()
	dns.user.Store(s)
	return s, nil
}

func (s *Stack) openPool() {
	s.cfg.Dial.Resolver = s.Resolver
	s.Dialer = dial.New(s.cfg.Dial)
	s.Pool = upstream.NewPool(s.Dialer, s.cfg.PoolIdle)
}

// Forget drops what the dialler and the pool have learned. It should follow a flush of the resolver.
func (s *Stack) Forget() {
	s.Dialer.Forget()
	s.Pool.Flush()
}

// Close ends the look-ups and empties the pool. Requests that have their connection go on.
func (s *Stack) Close() {
	s.Dialer.Close()
	s.Resolver.Close()
	s.Pool.Close()
}
