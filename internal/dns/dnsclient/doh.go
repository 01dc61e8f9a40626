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

// http1Conns is how many queries can run at once at a server without HTTP/2.
const http1Conns = 16

// doh is DNS over HTTPS (RFC 8484), as a link that net/http keeps connected.
type doh struct {
	server  spec
	config  *tls.Config
	http    *http.Transport
	replies atomic.Uint64

	mu     sync.Mutex
	conn   net.Conn // the latest, which CloseIdleConnections may not count as idle yet
	unused bool     // so the Transport gets it next
	closed bool
}

// newDoH makes a link's first connection itself, to learn whether one will do.
func newDoH(server spec, config *tls.Config) transport {
	return newShared(func(ctx context.Context) (link, error) {
		conn, err := dialStream(ctx, server, config)
		if err != nil {
			return nil, err
		}
		d := &doh{server: server, config: config, conn: conn, unused: true}
		d.http = &http.Transport{DialTLSContext: d.dial, ForceAttemptHTTP2: true, DisableCompression: true, MaxConnsPerHost: 1, IdleConnTimeout: idleTimeout}
		if conn.(*tls.Conn).ConnectionState().NegotiatedProtocol != "h2" {
			d.http.MaxConnsPerHost, d.http.MaxIdleConnsPerHost = http1Conns, http1Conns
		}
		return d, nil
	})
}

func (d *doh) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	if conn := d.takeUnused(); conn != nil {
		return conn, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*stallTimeout) // the Transport lets a dial outlive its request
	defer cancel()
	conn, err := dialStream(ctx, d.server, d.config)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.conn = conn; d.closed {
		conn.Close()
	}
	return conn, nil
}

func (d *doh) takeUnused() net.Conn {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.unused {
		return nil
	}
	d.unused = false
	return d.conn
}

func (d *doh) alive() bool      { return true }
func (d *doh) received() uint64 { return d.replies.Load() }

func (d *doh) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	query, err := dnsmsg.Query(q, dnsmsg.Options{Pad: true})
	if err != nil {
		return nil, err
	}
	resp, err := d.post(ctx, query)
	if err != nil && ctx.Err() == nil {
		resp, err = d.post(ctx, query) // net/http does not repeat a POST that met a closing connection
	}
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	d.replies.Add(1)
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	msg, err := io.ReadAll(io.LimitReader(resp.Body, math.MaxUint16))
	if err != nil {
		return nil, err
	}
	reply, err := parseWhole(msg, 0, q)
	if age, _ := strconv.ParseUint(resp.Header.Get("Age"), 10, 32); err == nil {
		reply.Age(uint32(age)) // §5.1
	}
	return reply, err
}

func (d *doh) post(ctx context.Context, query []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+d.server.authority()+d.server.path, bytes.NewReader(query))
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, urlErr.Err // without the URL, which may hold a token
	} else if err != nil {
		return nil, err
	}
	if d.server.vouchesFor != "" { // RFC 9462 §6.3
		req.Host = hostname.Join(d.server.vouchesFor, d.server.port)
	}
	req.Header = http.Header{"Content-Type": {dnsmsg.MediaType}, "Accept": {dnsmsg.MediaType}, "User-Agent": nil}
	return d.http.RoundTrip(req)
}

func (d *doh) close() {
	d.http.CloseIdleConnections()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed = true; d.conn != nil {
		d.conn.Close()
	}
}
