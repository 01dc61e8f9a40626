package proxy

import (
	"context"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dial"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/relay"
	"github.com/svcbproxy/svcbproxy/internal/sock"
)

// firstRead is the size of a read that only has to show that someone has spoken.
const firstRead = 2048

// A legFunc makes a leg's connection. It may succeed without one.
type legFunc func(context.Context, *[]dial.Attempt) (*dial.Conn, error)

// A leg is a connection made ahead of need. Its goroutine dials, and then listens for a server that speaks first. One
// other goroutine calls its methods, ending with drop.
type leg struct {
	cancel  context.CancelFunc
	hurry   chan struct{} // cuts the delay short
	settled chan struct{} // closed when conn, err and attempts are set
	done    chan struct{} // closed when the goroutine has ended
	taken   bool

	conn     *dial.Conn
	err      error
	attempts []dial.Attempt

	mu       sync.Mutex
	greeting []byte
	notify   func()
}

func startLeg(ctx context.Context, delay time.Duration, connect legFunc) *leg {
	l := &leg{hurry: make(chan struct{}, 1), settled: make(chan struct{}), done: make(chan struct{})}
	ctx, l.cancel = context.WithCancel(ctx)
	go func() {
		defer close(l.done)
		if l.connect(ctx, delay, connect); l.conn != nil {
			l.listen()
		}
	}()
	return l
}

func (l *leg) connect(ctx context.Context, delay time.Duration, connect legFunc) {
	defer close(l.settled)
	defer fault.Contain(func(err error) { l.err = err })
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-l.hurry:
		case <-ctx.Done():
			l.err = context.Cause(ctx)
			return
		}
	}
	l.conn, l.err = connect(ctx, &l.attempts)
}

func (l *leg) listen() {
	buf := make([]byte, firstRead)
	n, _ := l.conn.Stream.Read(buf) // the relay will meet any error again
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.greeting = buf[:n]; n > 0 && l.notify != nil {
		l.notify()
	}
}

// onGreeting calls f if the server has spoken, or when it does, until stop is called.
func (l *leg) onGreeting(f func()) (stop func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.notify = f; len(l.greeting) > 0 && f != nil {
		f()
	}
	return func() { l.onGreeting(nil) }
}

func (l *leg) greeted() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.greeting) > 0
}

// wait dials now if the leg has not yet, and returns the outcome.
func (l *leg) wait() error {
	select {
	case l.hurry <- struct{}{}:
	default:
	}
	<-l.settled
	return l.err
}

// take makes the connection the caller's.
func (l *leg) take() (dial.Route, relay.Side, error) {
	if err := l.wait(); err != nil {
		return dial.Route{}, relay.Side{}, err
	}
	l.conn.Stream.SetReadDeadline(sock.Past)
	<-l.done
	l.taken = true
	return l.conn.Route, relay.Side{Conn: l.conn.Stream, Early: l.greeting}, nil
}

// drop ends the leg. The first call returns its attempts.
func (l *leg) drop() (attempts []dial.Attempt) {
	l.cancel()
	<-l.settled
	if attempts, l.attempts = l.attempts, nil; l.conn != nil && !l.taken {
		l.conn.Close()
		for i := range attempts {
			attempts[i].Won = false
		}
	}
	<-l.done
	return attempts
}
