package proxy

import (
	"context"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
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
	news     bool // the server has spoken or hung up, or the dial has failed
	greeting []byte
	notify   func(greeted bool)
}

func startLeg(ctx context.Context, delay time.Duration, connect legFunc) *leg {
	l := &leg{hurry: make(chan struct{}, 1), settled: make(chan struct{}), done: make(chan struct{})}
	ctx, l.cancel = context.WithCancel(ctx)
	go func() {
		defer close(l.done)
		if l.connect(ctx, delay, connect); l.conn != nil {
			l.announce(l.listen())
		} else if l.err != nil {
			l.announce(nil)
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

func (l *leg) listen() (greeting []byte) {
	buf := make([]byte, firstRead)
	n, _ := l.conn.Stream.Read(buf) // the relay will meet any error again
	return buf[:n]
}

func (l *leg) announce(greeting []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.news, l.greeting = true, greeting; l.notify != nil {
		l.notify(len(greeting) > 0)
	}
}

// onNews calls f if the leg has news, or when it does, until stop is called.
func (l *leg) onNews(f func(greeted bool)) (stop func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.notify = f; l.news && f != nil {
		f(len(l.greeting) > 0)
	}
	return func() { l.onNews(nil) }
}

func (l *leg) hasNews() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.news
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
