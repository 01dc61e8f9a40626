package dnsclient

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// A connection carries many queries at once to one server.
type connection interface {
	transport
	alive() bool
	received() uint64 // a counter that grows whenever data arrives
}

// persistent is a transport that keeps one connection open, and dials again when that ends or stalls.
type persistent struct {
	dial         func(context.Context) (connection, error)
	stallTimeout time.Duration

	mu       chan struct{} // a mutex, as a channel so that a context can end the wait for it; held during a dial
	current  connection
	previous connection // replaced, but left open until it idles out, since replies may still arrive on it
}

func newPersistent(stallTimeout time.Duration, dial func(context.Context) (connection, error)) *persistent {
	return &persistent{dial: dial, stallTimeout: stallTimeout, mu: make(chan struct{}, 1)}
}

func (p *persistent) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	conn, reused, err := p.getConn(ctx, nil)
	if err != nil {
		return nil, err
	}
	var reply *dnsmsg.Reply
	if reused {
		reply, err = p.exchangeHedged(ctx, conn, q)
	} else {
		reply, err = conn.exchange(ctx, q)
	}
	if !connectionLost(ctx, conn, err) {
		return reply, err
	}

	// A server may close a connection at any time, and what it has not answered is asked again (RFC 7766 §6.2.4).
	conn, _, err = p.getConn(ctx, conn)
	if err != nil {
		return nil, err
	}
	reply, err = conn.exchange(ctx, q)
	if !connectionLost(ctx, conn, err) {
		return reply, err
	}
	return p.exchangeAlone(ctx, q)
}

// connectionLost reports whether a query failed because the server ended its connection.
func connectionLost(ctx context.Context, conn connection, err error) bool {
	return err != nil && ctx.Err() == nil && !conn.alive()
}

// exchangeAlone asks on a connection that no other query shares, for a server that closes each after a few answers.
func (p *persistent) exchangeAlone(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	conn, err := p.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.close()
	return conn.exchange(ctx, q)
}

// exchangeHedged asks on a reused connection, and if that stalls, on a new one too. A NAT or a change of network can
// break a connection without notice. The first query keeps running, since its reply may only be slow.
func (p *persistent) exchangeHedged(ctx context.Context, conn connection, q query) (*dnsmsg.Reply, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	receivedBefore := conn.received()
	hedgeReply := make(chan *dnsmsg.Reply, 1) // closed when the hedge has ended, with or without a reply
	hedge := time.AfterFunc(p.stallTimeout, func() {
		defer close(hedgeReply)
		stalled := conn.received() == receivedBefore
		if !stalled {
			return
		}
		reply, err := p.exchangeOnAnother(ctx, conn, q)
		if err == nil {
			hedgeReply <- reply
			cancel() // ends the first query
		}
	})

	reply, err := conn.exchange(ctx, q)
	hedgeStarted := !hedge.Stop()
	if !hedgeStarted {
		return reply, err
	}
	if err == nil {
		cancel() // ends the hedge
	}
	other := <-hedgeReply
	if other != nil {
		return other, nil
	}
	return reply, err
}

// exchangeOnAnother asks on a connection other than old.
func (p *persistent) exchangeOnAnother(ctx context.Context, old connection, q query) (*dnsmsg.Reply, error) {
	conn, _, err := p.getConn(ctx, old)
	if err != nil {
		return nil, err
	}
	return conn.exchange(ctx, q)
}

// getConn returns the current connection. It dials a new one if there is none, or if that has ended or is avoid.
func (p *persistent) getConn(ctx context.Context, avoid connection) (conn connection, reused bool, err error) {
	waited, err := p.lock(ctx)
	if err != nil {
		return nil, false, err
	}
	defer p.unlock()

	if p.current != nil {
		if p.current != avoid && p.current.alive() {
			// A caller that waited for the lock probably waited for this connection's dial, so it counts as new.
			return p.current, !waited, nil
		}
		closeIfOpen(p.previous)
		p.previous, p.current = p.current, nil
	}
	conn, err = p.dial(ctx)
	if err != nil {
		return nil, false, err
	}
	p.current = conn
	return conn, false, nil
}

// lock takes p.mu unless ctx ends first, and reports whether it had to wait.
func (p *persistent) lock(ctx context.Context) (waited bool, err error) {
	select {
	case p.mu <- struct{}{}:
		return false, nil
	default:
	}
	select {
	case p.mu <- struct{}{}:
		return true, nil
	case <-ctx.Done():
		return true, ctx.Err()
	}
}

func (p *persistent) unlock() { <-p.mu }

func (p *persistent) close() {
	closeIfOpen(p.previous)
	closeIfOpen(p.current)
}

func closeIfOpen(conn connection) {
	if conn != nil {
		conn.close()
	}
}
