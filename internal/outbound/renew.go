package outbound

import (
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Successor returns a Stack for cfg that shares with s each part whose settings are the same. Hooks and the network must be.
// s is not affected until the successor's TakeOver, and a nil s has nothing to share.
//
// Whichever of the two goes out of use must be closed with CloseExcept. Rules are no part of a Stack: each request brings
// its guard, which judges a pooled connection as it does a new one.
func (s *Stack) Successor(cfg Config) (*Stack, error) {
	if s == nil || !sameDNS(s.cfg.DNS, cfg.DNS) || s.dns.machine != machineFingerprint() {
		return New(cfg)
	}
	applyRecords, err := s.Resolver.ReadRecords()
	if err != nil {
		return nil, err
	}
	next := &Stack{Resolver: s.Resolver, Dialer: s.Dialer, Pool: s.Pool, cfg: cfg, dns: s.dns, applyRecords: applyRecords}
	if !sameDial(s.cfg.Dial, cfg.Dial) || s.cfg.PoolIdle != cfg.PoolIdle {
		next.openPool()
	}
	return next, nil
}

// TakeOver puts a successor in force.
func (s *Stack) TakeOver() {
	s.dns.user.Store(s)
	if s.applyRecords != nil {
		s.applyRecords()
		s.applyRecords = nil // which holds the records, also once they have been edited
	}
}

// CloseExcept is Close for the parts that s does not share with other, which may be nil.
func (s *Stack) CloseExcept(other *Stack) {
	if other == nil || s.Dialer != other.Dialer {
		s.Dialer.Close()
	}
	if other == nil || s.Resolver != other.Resolver {
		s.Resolver.Close()
	}
	if other == nil || s.Pool != other.Pool {
		s.Pool.Close()
	}
}

// machineFingerprint changes with the hosts file and the system's DNS settings. A resolver would notice that by itself, but
// not by the time that a reload is reported as done.
func machineFingerprint() string {
	fingerprint, _ := sysdns.This().Fingerprint() // a new resolver meets the same error
	return fingerprint
}

func sameDNS(a, b svcbresolve.Config) bool {
	sameServers := slices.Equal(a.Servers, b.Servers) && a.Discover == b.Discover && a.RootCAs.Equal(b.RootCAs)
	sameRecords := a.RecordsFile == b.RecordsFile && a.Records == b.Records && a.RecordsOrigin == b.RecordsOrigin
	sameTimes := a.RecordWait == b.RecordWait && a.Timeout == b.Timeout && a.ServeStale == b.ServeStale
	return sameServers && sameRecords && sameTimes && a.CacheBytes == b.CacheBytes
}

func sameDial(a, b dial.Config) bool {
	sameTimes := a.Timeout == b.Timeout && a.AttemptDelay == b.AttemptDelay
	sameTLS := a.RootCAs.Equal(b.RootCAs) && a.TLS == b.TLS && a.NoResumption == b.NoResumption
	sameFamilies := a.NoIPv4 == b.NoIPv4 && a.NoIPv6 == b.NoIPv6 && a.PreferIPv4 == b.PreferIPv4
	return sameTimes && sameTLS && sameFamilies && slices.Equal(a.Sources, b.Sources)
}
