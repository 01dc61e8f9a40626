package dnsclient

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// maxHTTP1Conns is how many queries can run at once at a server without HTTP/2.
const maxHTTP1Conns = 16

// A dohConn is DNS over HTTPS (RFC 8484). It counts as one connection, but its http.Transport dials again when needed.
type dohConn struct {
	dialer  *dialer
	http    *http.Transport
	replies atomic.Uint64

	mu     sync.Mutex
	conn   net.Conn // the latest connection, kept because CloseIdleConnections may not count it as idle yet
	unused bool     // conn has not been handed to the Transport yet
	closed bool
}

// newDoH returns DNS over HTTPS.
func newDoH(d *dialer) transport {
	return newPersistent(d.timeouts.Stall, func(ctx context.Context) (connection, error) {
		return dialDoH(ctx, d)
	})
}

// dialDoH opens the first connection itself, because the Transport's limits depend on the HTTP version that the
// handshake selects.
func dialDoH(ctx context.Context, d *dialer) (*dohConn, error) {
	conn, err := d.dialStream(ctx)
	if err != nil {
		return nil, err
	}
	c := &dohConn{dialer: d, conn: conn, unused: true}
	c.http = &http.Transport{
		DialTLSContext:     c.dial,
		ForceAttemptHTTP2:  true,
		DisableCompression: true,
		MaxConnsPerHost:    1,
		IdleConnTimeout:    idleTimeout,
	}
	multiplexed := conn.(*tls.Conn).ConnectionState().NegotiatedProtocol == "h2"
	if !multiplexed {
		c.http.MaxConnsPerHost = maxHTTP1Conns
		c.http.MaxIdleConnsPerHost = maxHTTP1Conns
	}
	return c, nil
}

func (c *dohConn) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	if conn := c.takeUnused(); conn != nil {
		return conn, nil
	}
	// The Transport lets a dial outlive its request, so the dial needs a time-out of its own.
	ctx, cancel := context.WithTimeout(ctx, 2*c.dialer.timeouts.Stall)
	defer cancel()
	conn, err := c.dialer.dialStream(ctx)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.conn = conn
	if c.closed {
		conn.Close()
	}
	return conn, nil
}

func (c *dohConn) takeUnused() net.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.unused {
		return nil
	}
	c.unused = false
	return c.conn
}

func (c *dohConn) alive() bool      { return true }
func (c *dohConn) received() uint64 { return c.replies.Load() }

func (c *dohConn) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	packet, err := dnsmsg.Query(q.Question, dnsmsg.Options{Pad: true})
	if err != nil {
		return nil, err
	}
	resp, err := c.post(ctx, packet)
	if err != nil && ctx.Err() == nil {
		resp, err = c.post(ctx, packet) // net/http does not retry a POST on a connection that the server closed
	}
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	c.replies.Add(1)
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	msg, err := io.ReadAll(io.LimitReader(resp.Body, math.MaxUint16))
	if err != nil {
		return nil, err
	}
	reply, err := parseUntruncated(msg, 0, q.Question)
	if err != nil {
		return nil, err
	}
	age, _ := strconv.ParseUint(resp.Header.Get("Age"), 10, 32) // zero if absent or malformed
	reply.Age(uint32(age))                                      // RFC 8484 §5.1
	return reply, nil
}

func (c *dohConn) post(ctx context.Context, query []byte) (*http.Response, error) {
	server := c.dialer.server
	target := "https://" + server.authority() + server.path
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(query))
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, urlErr.Err // without the URL, which may hold a token
	}
	if err != nil {
		return nil, err
	}
	if server.designatedBy != "" { // RFC 9462 §6.3
		req.Host = hostname.Join(server.designatedBy, server.port)
	}
	req.Header = http.Header{"Content-Type": {dnsmsg.MediaType}, "Accept": {dnsmsg.MediaType}, "User-Agent": nil}
	return c.http.RoundTrip(req)
}

func (c *dohConn) close() {
	c.http.CloseIdleConnections()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	if c.conn != nil {
		c.conn.Close()
	}
}
