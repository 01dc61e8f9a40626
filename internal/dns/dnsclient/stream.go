package dnsclient

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// newStream returns DNS over TCP (RFC 7766), or over TLS (RFC 7858) if there is a config.
func newStream(server spec, config *tls.Config) transport {
	return newShared(func(ctx context.Context) (link, error) {
		conn, err := dialStream(ctx, server, config)
		if err != nil {
			return nil, err
		}
		l := &streamLink{conn: conn, pad: config != nil, done: make(chan struct{}), waiting: map[uint16]chan []byte{}}
		go l.read()
		return l, nil
	})
}

// A streamLink pipelines queries. Its one goroutine reads replies until the connection ends or idles.
type streamLink struct {
	conn    net.Conn
	pad     bool
	replies atomic.Uint64
	done    chan struct{}
	err     error // why the reader ended; set before done is closed

	mu      sync.Mutex
	waiting map[uint16]chan []byte
}

func (l *streamLink) read() {
	defer close(l.done)
	defer l.conn.Close()
	for {
		l.conn.SetDeadline(time.Now().Add(idleTimeout))
		var msg []byte
		if msg, l.err = readFrame(l.conn); l.err != nil {
			return
		}
		l.replies.Add(1)
		if len(msg) >= 2 {
			if reply := l.claim(binary.BigEndian.Uint16(msg)); reply != nil {
				reply <- msg
			}
		}
	}
}

func (l *streamLink) expect() (uint16, chan []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	id := randomID()
	for l.waiting[id] != nil {
		id = randomID()
	}
	l.waiting[id] = make(chan []byte, 1)
	return id, l.waiting[id]
}

func (l *streamLink) claim(id uint16) chan []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer delete(l.waiting, id)
	return l.waiting[id]
}

func (l *streamLink) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	id, reply := l.expect()
	query, err := dnsmsg.Query(q, dnsmsg.Options{ID: id, Pad: l.pad})
	if err == nil {
		if _, err = l.conn.Write(frame(query)); err != nil {
			l.close()
		}
	}
	if err == nil {
		select {
		case msg := <-reply:
			return parseWhole(msg, id, q)
		case <-l.done:
			if len(reply) > 0 {
				return parseWhole(<-reply, id, q)
			}
			err = fmt.Errorf("the connection ended: %w", l.err)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	l.claim(id)
	return nil, err
}

// parseWhole parses a reply that came over a transport with no reason to truncate.
func parseWhole(msg []byte, id uint16, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := dnsmsg.ParseReply(msg, id, q)
	if err == nil && reply.Truncated {
		return nil, errors.New("the reply is truncated")
	}
	return reply, err
}

func (l *streamLink) received() uint64 { return l.replies.Load() }

func (l *streamLink) alive() bool {
	select {
	case <-l.done:
		return false
	default:
		return true
	}
}

func (l *streamLink) close() {
	l.conn.Close()
	<-l.done
}
