package dial

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

const (
	// maxPingInterval ends the back-off between the pings of a dead parent, which starts at one attempt delay.
	maxPingInterval = 2 * time.Second
	// forgetParentAfter ends the pings of a dead parent that no request wants, as when a reload has removed it.
	forgetParentAfter = 10 * time.Minute
)

var errSilentParent = errors.New("no answer in time")

// A monitor knows whether one parent of a list is alive. Only a ping can show that it is not: a request that gets no
// answer may be waiting for its origin.
//
// It has at most one goroutine, which pings until the parent answers, nobody wants it, or the Dialer is closed.
type monitor struct {
	dialer *Dialer
	parent *parent.Proxy

	mu       sync.Mutex
	dead     bool
	heardAt  time.Time
	wantedAt time.Time
	pingTook time.Duration // the last one that was answered
	pinging  bool
	verdict  chan struct{} // while a ping may still be in time; closed when dead is up to date
}

func (d *Dialer) monitorOf(p *parent.Proxy) *monitor {
	d.monitorsMu.Lock()
	defer d.monitorsMu.Unlock()
	if d.monitors[p] == nil {
		d.monitors[p] = &monitor{dialer: d, parent: p}
	}
	return d.monitors[p]
}

func (m *monitor) setHeard(at time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.heardAt = at
}

// isDead pings the parent, unless it is known to be dead or has been heard after since. Callers share one ping.
func (m *monitor) isDead(ctx context.Context, since time.Time) bool {
	m.mu.Lock()
	m.wantedAt = time.Now()
	if dead := m.dead; dead || m.heardAt.After(since) {
		m.mu.Unlock()
		return dead
	}
	if !m.pinging {
		m.pinging, m.verdict = true, make(chan struct{})
		go m.pingUntilAnswered(m.dialer.cfg.AttemptDelay + 2*m.pingTook) // a distant parent is not a dead one
	}
	verdict := m.verdict
	m.mu.Unlock()

	select {
	case <-verdict:
	case <-ctx.Done():
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.dead
}

func (m *monitor) pingUntilAnswered(patience time.Duration) {
	verdict := m.verdict
	overdue := time.AfterFunc(patience, func() { m.markDead(verdict, errSilentParent) })
	defer overdue.Stop()
	for pause := m.dialer.cfg.AttemptDelay; ; pause *= 2 {
		start := time.Now()
		err := m.ping()
		if err == nil {
			m.markAlive(time.Since(start))
			return
		}
		ourFault := m.dialer.lifetime.Err() != nil || fault.Overloaded.Has(err)
		if ourFault || !m.isWanted() {
			m.forget()
			return
		}
		m.markDead(verdict, err)
		pause = min(pause, maxPingInterval)
		sleep(m.dialer.lifetime, pause)
	}
}

// ping returns nil if the parent answers. TLS that we refuse is an answer: a slip in ca-file must not lead around a parent.
func (m *monitor) ping() (err error) {
	defer fault.Contain(func(cause error) { err = cause })
	ctx, cancel := context.WithTimeout(m.dialer.lifetime, m.dialer.cfg.Timeout)
	defer cancel()
	conn, err := m.dialer.dialParent(ctx, m.parent)
	_, speaksNoTLS := errors.AsType[notTLSError](err)
	switch {
	case speaksNoTLS, fault.Certificate.Has(err):
		return nil
	case err != nil:
		return err
	}
	return m.parent.Ping(ctx, conn.Stream)
}

func (m *monitor) isWanted() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.wantedAt) < forgetParentAfter
}

// markDead gives the verdict, unless that has been given.
func (m *monitor) markDead(verdict chan struct{}, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.verdict != verdict {
		return
	}
	m.dead = true
	m.dialer.warnf("parent %s is down, and is skipped until it answers: %s", m.parent, fault.From(cause, fault.Parent).Line())
	m.giveVerdict()
}

func (m *monitor) markAlive(pingTook time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.dead {
		m.dialer.warnf("parent %s is up again", m.parent)
	}
	m.dead, m.pinging = false, false
	m.heardAt = time.Now()
	m.pingTook = min(pingTook, parentDelayFactor*m.dialer.cfg.AttemptDelay) // it may have waited out a freeze
	m.giveVerdict()
}

// forget ends the pings with nothing known, so that the next request asks anew.
func (m *monitor) forget() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.dead, m.pinging, m.heardAt = false, false, time.Time{}
	m.giveVerdict()
}

// giveVerdict wakes those who wait. The mutex is held.
func (m *monitor) giveVerdict() {
	if m.verdict != nil {
		close(m.verdict)
		m.verdict = nil
	}
}

func (d *Dialer) warnf(format string, args ...any) {
	if d.cfg.OnWarning != nil {
		d.cfg.OnWarning(fmt.Sprintf(format, args...))
	}
}
