package main

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	clientsPerKind = 3
	thinkTime      = 5 * time.Millisecond // between a client's exchanges
)

// A load is clients that repeat every kind of traffic. Each has a goroutine, which ends at stop.
type load struct {
	kinds     []*traffic
	exchanges atomic.Uint64
	lastError atomic.Pointer[error]

	// inFlight is read-locked by each exchange, so that totals can wait for those that have begun.
	inFlight sync.RWMutex
	stopping atomic.Bool
	clients  sync.WaitGroup
}

func startLoad(kinds []*traffic) *load {
	l := &load{kinds: kinds}
	for _, kind := range slices.Repeat(kinds, clientsPerKind) {
		l.clients.Go(func() {
			for !l.stopping.Load() {
				l.exchange(kind)
				time.Sleep(thinkTime)
			}
		})
	}
	return l
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.clients.Wait()
}

func (l *load) exchange(kind *traffic) {
	l.inFlight.RLock()
	defer l.inFlight.RUnlock()
	seed := 2 * l.exchanges.Add(1) // the response uses the odd seed after it
	if err := kind.exchange(seed); err != nil {
		kind.failed.Add(1)
		l.lastError.Store(new(fmt.Errorf("%s: %w", kind.name, err)))
		return
	}
	kind.succeeded.Add(1)
}

// totals first waits for the exchanges in flight, so that those that one fault broke do not count against the next.
func (l *load) totals() (succeeded, failed int64) {
	l.inFlight.Lock()
	defer l.inFlight.Unlock()
	for _, kind := range l.kinds {
		succeeded += kind.succeeded.Load()
		failed += kind.failed.Load()
	}
	return succeeded, failed
}

// awaitRecovery waits for a period in which every kind of traffic succeeds, and none fails.
func (l *load) awaitRecovery() error {
	const period = 1500 * time.Millisecond // longer than the proxy remembers a failure
	type counts struct{ succeeded, failed int64 }
	return eventually(func() error {
		before := make([]counts, len(l.kinds))
		for i, kind := range l.kinds {
			before[i] = counts{succeeded: kind.succeeded.Load(), failed: kind.failed.Load()}
		}
		time.Sleep(period)
		for i, kind := range l.kinds {
			anySucceeded := kind.succeeded.Load() > before[i].succeeded
			anyFailed := kind.failed.Load() > before[i].failed
			if !anySucceeded || anyFailed {
				return fmt.Errorf("service did not return for %s", kind.name)
			}
		}
		return nil
	})
}
