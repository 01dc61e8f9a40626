// Package parent speaks to the next proxy, over HTTP, HTTPS or SOCKS5.
package parent

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/proxy"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const maxHead = 64 << 10

var defaultPorts = map[string]uint16{"http": 80, "https": 443, "socks5": 1080, "socks5h": 1080}

var errBadURL = errors.New("a parent is http://, https:// or socks5://, then [USER:PASSWORD@]HOST[:PORT], " +
	"with any @ : / ? # in the password percent-encoded")

// A Proxy is a parent proxy. Its credentials are unexported, and String leaves them out.
type Proxy struct {
	Scheme string
	Host   string
	Port   uint16
	// Absolute says that Host was written with a final dot.
	Absolute bool
	user     *url.Userinfo
}

// Parse reads a parent's URL. An error does not repeat it, since it may hold a password.
func Parse(rawURL string) (*Proxy, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, errBadURL
	}
	defaultPort, knownScheme := defaultPorts[u.Scheme]
	onlyAuthority := strings.Trim(u.Path, "/") == "" && u.RawQuery == "" && u.Fragment == ""
	if !knownScheme || !onlyAuthority {
		return nil, errBadURL
	}
	p := &Proxy{Scheme: u.Scheme, Absolute: hostname.IsAbsolute(u.Host), user: u.User}
	p.Host, p.Port, err = hostname.Split(u.Host, defaultPort)
	return p, err
}

func (p *Proxy) String() string { return p.Scheme + "://" + hostname.Join(p.Host, p.Port) }

// SpeaksHTTP reports whether the parent takes plain HTTP requests in absolute form.
func (p *Proxy) SpeaksHTTP() bool { return strings.HasPrefix(p.Scheme, "http") }

// Authorize adds the parent's credentials, if it has any, to a request that is sent to it.
func (p *Proxy) Authorize(header *message.Header) {
	if p.user == nil {
		return
	}
	password, _ := p.user.Password()
	credentials := p.user.Username() + ":" + password
	header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)))
}

// Tunnel asks the parent, at the other end of conn, for a tunnel to authority. It closes conn if that fails.
// onAnswer is called when the parent sends anything.
func (p *Proxy) Tunnel(ctx context.Context, conn net.Conn, authority string, via []string, onAnswer func()) (net.Conn, error) {
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	var early []byte
	var err error
	if p.SpeaksHTTP() {
		early, err = p.httpConnect(watchedConn{conn, onAnswer}, authority, via)
	} else {
		err = p.socksConnect(watchedConn{conn, onAnswer}, authority)
	}
	cancelled := !stop()
	if cancelled {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fault.From(fmt.Errorf("parent %s: %w", p, err), fault.Parent)
	}
	return sock.WithPrefix(conn, early), nil
}

// httpConnect sends a CONNECT request, and returns the bytes that arrived behind the parent's 2xx response.
func (p *Proxy) httpConnect(conn net.Conn, authority string, via []string) (early []byte, err error) {
	wire := h1.NewConn(conn, maxHead)
	defer func() { early = wire.Release() }()
	req := &message.Request{
		Method: http.MethodConnect,
		Target: authority,
		Host:   authority,
		Length: message.Unknown,
	}
	for _, hops := range via {
		req.Header.Add("Via", hops)
	}
	p.Authorize(&req.Header)
	chunked := wire.WriteRequestHead(req)
	if err := wire.WriteContent(nil, chunked); err != nil {
		return nil, err
	}
	var resp h1.Response
	for { // past any 1xx responses
		err := wire.ReadResponse(&resp, req.Method)
		switch {
		case err != nil:
			return nil, err
		case resp.Status >= http.StatusMultipleChoices:
			return nil, p.refusal(resp.Status, resp.Header)
		case resp.Status >= http.StatusOK:
			return nil, nil
		}
	}
}

// refusal is the error for a parent's HTTP status. A 407 is about our credentials, so the client does not get one.
func (p *Proxy) refusal(status int, header message.Header) error {
	kind := fault.Parent
	switch status {
	case http.StatusProxyAuthRequired:
		return kind.Errorf("the parent answered 407: it wants %s", p.Wants(header))
	case http.StatusForbidden:
		kind = fault.Denied
	case http.StatusLoopDetected:
		kind = fault.Loop
	case http.StatusGatewayTimeout:
		kind = fault.Timeout
	}
	return kind.Errorf("the parent answered %d %s", status, http.StatusText(status))
}

func (p *Proxy) socksConnect(conn net.Conn, authority string) error {
	var auth *proxy.Auth
	if p.user != nil {
		auth = &proxy.Auth{User: p.user.Username()}
		auth.Password, _ = p.user.Password()
	}
	dialer, err := proxy.SOCKS5("tcp", hostname.Join(p.Host, p.Port), auth, connDialer{conn})
	if err != nil {
		return err
	}
	_, err = dialer.Dial("tcp", authority)
	if err != nil && strings.HasSuffix(err.Error(), "not allowed by ruleset") { // x/net does not export the reply code
		return fault.Denied.Errorf("the parent does not allow it")
	}
	return err
}

// connDialer hands x/net's SOCKS client a connection that is already open.
type connDialer struct{ conn net.Conn }

func (d connDialer) Dial(string, string) (net.Conn, error) { return d.conn, nil }
