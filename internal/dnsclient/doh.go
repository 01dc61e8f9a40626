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

	"github.com/svcbproxy/svcbproxy/internal/dnsmsg"
)

// doh is DNS over HTTPS (RFC 8484).
type doh struct {
	url  string
	http *http.Transport

	mu     sync.Mutex
	conn   net.Conn // the latest, which CloseIdleConnections may not count as idle yet
	closed bool
}

func newDoH(server spec, config *tls.Config) *doh {
	d := &doh{url: "https://" + server.authority() + server.path}
	d.http = &http.Transport{
		DialContext:         func(ctx context.Context, _, _ string) (net.Conn, error) { return d.dial(ctx, server) },
		TLSClientConfig:     config,
		TLSHandshakeTimeout: 2 * stallTimeout,
		ForceAttemptHTTP2:   true,
		DisableCompression:  true,
		MaxConnsPerHost:     1,
		IdleConnTimeout:     idleTimeout,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: idleTimeout / 3, PingTimeout: stallTimeout},
	}
	return d
}

func (d *doh) dial(ctx context.Context, server spec) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*stallTimeout) // the Transport lets a dial outlive its request
	defer cancel()
	conn, err := dialTCP(ctx, server)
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
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	msg, err := io.ReadAll(io.LimitReader(resp.Body, math.MaxUint16))
	if err != nil {
		return nil, err
	}
	reply, err := parseWhole(msg, 0, q)
	if age, _ := strconv.ParseUint(resp.Header.Get("Age"), 10, 32); err == nil {
		for i, r := range reply.Answer { // §5.1
			reply.Answer[i].TTL -= min(r.TTL, uint32(age))
		}
	}
	return reply, err
}

func (d *doh) post(ctx context.Context, query []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, d.url, bytes.NewReader(query))
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, urlErr.Err // without the URL, which may hold a token
	} else if err != nil {
		return nil, err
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
