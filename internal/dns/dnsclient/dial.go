package dnsclient

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

var alpnByScheme = map[string][]string{schemeTLS: {"dot"}, schemeHTTPS: {"h2", "http/1.1"}, schemeQUIC: {"doq"}}

// A dialer opens connections to one server.
type dialer struct {
	server    spec
	tlsConfig *tls.Config // nil for plain DNS
	timeouts  Timeouts
}

func newDialer(server spec, cfg Config) *dialer {
	d := &dialer{server: server, timeouts: cfg.Timeouts}
	if server.encrypted() {
		d.tlsConfig = newTLSConfig(server, cfg.RootCAs)
	}
	return d
}

func newTLSConfig(server spec, roots *x509.CertPool) *tls.Config {
	config := &tls.Config{
		ServerName:         server.host,
		RootCAs:            roots,
		NextProtos:         alpnByScheme[server.scheme],
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	if server.designatedBy != "" { // RFC 9462 §4.2
		config.VerifyConnection = func(state tls.ConnectionState) error {
			return state.PeerCertificates[0].VerifyHostname(server.designatedBy)
		}
	}
	return config
}

// dialStream opens a TCP connection, with TLS for an encrypted server. A failed handshake moves on to the next address.
func (d *dialer) dialStream(ctx context.Context) (net.Conn, error) {
	return dialEach(ctx, d, func(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
		if d.tlsConfig == nil {
			return new(net.Dialer).DialContext(ctx, "tcp", addr.String())
		}
		tlsDialer := tls.Dialer{Config: d.tlsConfig}
		return tlsDialer.DialContext(ctx, "tcp", addr.String())
	})
}

// dialEach calls dial for the server's addresses in turn, and returns the first connection.
func dialEach[C any](ctx context.Context, d *dialer, dial func(context.Context, netip.AddrPort) (C, error)) (C, error) {
	addrs, err := d.serverAddrs(ctx)
	if err != nil {
		var none C
		return none, err
	}
	last := len(addrs) - 1
	for _, addr := range addrs[:last] {
		attemptCtx, cancel := context.WithTimeout(ctx, d.timeouts.Address)
		conn, err := dial(attemptCtx, netip.AddrPortFrom(addr.Unmap(), d.server.port))
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return dial(ctx, netip.AddrPortFrom(addrs[last].Unmap(), d.server.port))
}

// serverAddrs returns at least one address. A name that was given without any is resolved by the operating system.
func (d *dialer) serverAddrs(ctx context.Context) ([]netip.Addr, error) {
	if d.server.addrs != nil {
		return d.server.addrs, nil
	}
	if addr, ok := hostname.Addr(d.server.host); ok {
		return []netip.Addr{addr}, nil
	}
	return net.DefaultResolver.LookupNetIP(ctx, "ip", d.server.host)
}
