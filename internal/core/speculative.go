package core

import (
	"context"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
)

// A dialFunc makes a connection, and lists its attempts. One that only warms the pool succeeds without a connection.
type dialFunc func(context.Context, *[]dial.Attempt) (*dial.Conn, error)

// A speculativeDial is a connection made ahead of need. Its goroutine dials, and then listens for a server that speaks
// first. One other goroutine calls its methods, ending with discard.
type speculativeDial struct {
	cancel    context.CancelFunc
	skipDelay chan struct{}
	settled   chan struct{} // closed when conn, err and attempts are set
	done      chan struct{} // closed when the goroutine has ended
	taken     bool
	discarded bool

	conn     *dial.Conn
	err      error
	attempts []dial.Attempt

	mu          sync.Mutex
	serverEvent bool // the server has spoken or hung up, or the dial has failed
	greeting    []byte
	notify      func(greeted bool)
}

func startDial(ctx context.Context, delay time.Duration, connect dialFunc) *speculativeDial {
	d := &speculativeDial{skipDelay: make(chan struct{}, 1), settled: make(chan struct{}), done: make(chan struct{})}
	ctx, d.cancel = context.WithCancel(ctx)
	go func() {
		defer close(d.done)
		d.connect(ctx, delay, connect)
		switch {
		case d.conn != nil:
			d.reportServerEvent(d.readGreeting())
		case d.err != nil:
			d.reportServerEvent(nil)
		}
	}()
	return d
}

func (d *speculativeDial) connect(ctx context.Context, delay time.Duration, connect dialFunc) {
	defer close(d.settled)
	defer fault.Contain(func(err error) { d.err = err })
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-d.skipDelay:
		case <-ctx.Done():
			d.err = context.Cause(ctx)
			return
		}
	}
	d.conn, d.err = connect(ctx, &d.attempts)
}

func (d *speculativeDial) readGreeting() []byte {
	buf := make([]byte, firstReadSize)
	n, _ := d.conn.Stream.Read(buf) // the relay will meet any error again
	return buf[:n]
}

func (d *speculativeDial) reportServerEvent(greeting []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.serverEvent = true
	d.greeting = greeting
	if d.notify != nil {
		d.notify(len(greeting) > 0)
	}
}

// onServerEvent has f called when the server speaks or fails, or at once if it has. Nil cancels that.
func (d *speculativeDial) onServerEvent(f func(greeted bool)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.notify = f
	if d.serverEvent && f != nil {
		f(len(d.greeting) > 0)
	}
}

func (d *speculativeDial) hadServerEvent() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.serverEvent
}

// wait dials now if the delay is still running, and returns the outcome.
func (d *speculativeDial) wait() error {
	select {
	case d.skipDelay <- struct{}{}:
	default:
	}
	<-d.settled
	return d.err
}

// silentConn waits for the dial, and returns its connection if the server is still waiting for the client to speak.
func (d *speculativeDial) silentConn() *dial.Conn {
	if d.discarded || d.wait() != nil || d.hadServerEvent() {
		return nil
	}
	return d.conn
}

// take makes the connection the caller's.
func (d *speculativeDial) take() (dial.Route, relay.Side, error) {
	if err := d.wait(); err != nil {
		return dial.Route{}, relay.Side{}, err
	}
	d.conn.Stream.SetReadDeadline(sock.Past) // ends readGreeting
	<-d.done
	d.taken = true
	return d.conn.Route, relay.Side{Conn: d.conn.Stream, Early: d.greeting}, nil
}

// discard ends the dial, and closes its connection unless that was taken. The first call returns its attempts.
func (d *speculativeDial) discard() []dial.Attempt {
	d.discarded = true
	d.cancel()
	<-d.settled
	attempts := d.attempts
	d.attempts = nil
	if d.conn != nil && !d.taken {
		d.conn.Close()
		for i := range attempts {
			attempts[i].Won = false
		}
	}
	<-d.done
	return attempts
}
