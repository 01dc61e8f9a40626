package dnsclient

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// newStream returns DNS over TCP (RFC 7766), or over TLS (RFC 7858) for an encrypted server.
func newStream(d *dialer) transport {
	return newPersistent(d.timeouts.Stall, func(ctx context.Context) (connection, error) {
		conn, err := d.dialStream(ctx)
		if err != nil {
			return nil, err
		}
		c := &streamConn{
			conn:    conn,
			pad:     d.server.encrypted(),
			done:    make(chan struct{}),
			waiting: map[uint16]chan []byte{},
		}
		go c.readLoop()
		return c, nil
	})
}

// A streamConn pipelines queries. Its one goroutine reads replies until the connection ends or idles.
type streamConn struct {
	conn    net.Conn
	pad     bool
	replies atomic.Uint64
	done    chan struct{}
	err     error // why the reader ended; set before done is closed

	mu      sync.Mutex
	waiting map[uint16]chan []byte // by query id
}

func (c *streamConn) readLoop() {
	defer close(c.done)
	defer c.conn.Close()
	for {
		c.conn.SetDeadline(time.Now().Add(idleTimeout))
		msg, err := readFrame(c.conn)
		if err != nil {
			c.err = err
			return
		}
		c.replies.Add(1)
		if len(msg) < 2 { // too short to have an id
			continue
		}
		id := binary.BigEndian.Uint16(msg)
		reply := c.unregister(id)
		if reply != nil {
			reply <- msg
		}
	}
}

// register reserves an unused query id, and returns it with the channel that will get its reply.
func (c *streamConn) register() (uint16, chan []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := randomID()
	for c.waiting[id] != nil {
		id = randomID()
	}
	c.waiting[id] = make(chan []byte, 1)
	return id, c.waiting[id]
}

// unregister frees a query id, and returns its channel, or nil if no query is waiting with that id.
func (c *streamConn) unregister(id uint16) chan []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	reply := c.waiting[id]
	delete(c.waiting, id)
	return reply
}

func (c *streamConn) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	id, reply := c.register()
	msg, err := c.roundTrip(ctx, q, id, reply)
	if err != nil {
		c.unregister(id) // after a reply, readLoop has done so
		return nil, err
	}
	return parseUntruncated(msg, id, q.Question)
}

// roundTrip sends a query with a registered id, and waits for its reply.
func (c *streamConn) roundTrip(ctx context.Context, q query, id uint16, reply <-chan []byte) ([]byte, error) {
	packet, err := dnsmsg.Query(q.Question, dnsmsg.Options{ID: id, Pad: c.pad, NoEDNS: q.noEDNS})
	if err != nil {
		return nil, err
	}
	if _, err := c.conn.Write(frame(packet)); err != nil {
		c.close()
		return nil, err
	}
	select {
	case msg := <-reply:
		return msg, nil
	case <-c.done:
		if len(reply) > 0 { // it arrived just before the end
			return <-reply, nil
		}
		return nil, fmt.Errorf("the connection ended: %w", c.err)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *streamConn) received() uint64 { return c.replies.Load() }

func (c *streamConn) alive() bool {
	select {
	case <-c.done:
		return false
	default:
		return true
	}
}

func (c *streamConn) close() {
	c.conn.Close()
	<-c.done
}
