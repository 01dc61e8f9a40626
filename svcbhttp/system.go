package svcbhttp

import (
	"fmt"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A systemResolver is the resolver of a Transport that was given none. It starts on demand, also after it has stopped.
type systemResolver struct {
	mu       sync.Mutex
	resolver *svcbresolve.Resolver // nil while it is stopped
	users    int
	stopping bool // it stops when its last user has left
}

// acquire must be followed by release, unless it fails.
func (s *systemResolver) acquire() (*svcbresolve.Resolver, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.resolver == nil {
		resolver, err := svcbresolve.New(svcbresolve.Config{})
		if err != nil {
			return nil, fault.From(fmt.Errorf("reading the system's DNS settings: %w", err), fault.DNSFailed)
		}
		s.resolver = resolver
	}
	s.users++
	s.stopping = false
	return s.resolver, nil
}

func (s *systemResolver) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users--
	s.closeIfDue()
}

func (s *systemResolver) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopping = true
	s.closeIfDue()
}

func (s *systemResolver) closeIfDue() {
	if s.stopping && s.users == 0 && s.resolver != nil {
		s.resolver.Close()
		s.resolver = nil
	}
}
