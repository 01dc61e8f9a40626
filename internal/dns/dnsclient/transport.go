package dnsclient

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

const (
	idleTimeout    = 30 * time.Second        // of a connection to a server
	addressTimeout = 1500 * time.Millisecond // for each address of a server but its last
)

func newTransport(s spec, roots *x509.CertPool) transport {
	switch s.scheme {
	case schemeTCP:
		return newStream(s, nil)
	case schemeTLS:
		return newStream(s, newTLSConfig(s, roots))
	case schemeHTTPS:
		return newDoH(s, newTLSConfig(s, roots))
	case schemeQUIC:
		return newDoQ(s, newTLSConfig(s, roots))
	default:
		addr, _ := hostname.Addr(s.host)
		return udp{s, netip.AddrPortFrom(addr, s.port)}
	}
}

var alpnByScheme = map[string][]string{schemeTLS: {"dot"}, schemeHTTPS: {"h2", "http/1.1"}, schemeQUIC: {"doq"}}

func newTLSConfig(s spec, roots *x509.CertPool) *tls.Config {
	config := &tls.Config{
		ServerName:         s.host,
		RootCAs:            roots,
		NextProtos:         alpnByScheme[s.scheme],
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	if s.vouchesFor != "" {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			return state.PeerCertificates[0].VerifyHostname(s.vouchesFor)
		}
	}
	return config
}

// dialEach tries the server's addresses in turn. A name given without addresses is resolved by the operating system.
func dialEach[C any](ctx context.Context, s spec, dial func(context.Context, netip.AddrPort) (C, error)) (conn C, err error) {
	addrs := s.addrs
	if addr, ok := hostname.Addr(s.host); ok && addrs == nil {
		addrs = []netip.Addr{addr}
	} else if addrs == nil {
		if addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", s.host); err != nil {
			return conn, err
		}
	}
	last := len(addrs) - 1
	for _, addr := range addrs[:last] {
		attempt, cancel := context.WithTimeout(ctx, addressTimeout)
		conn, err = dial(attempt, netip.AddrPortFrom(addr.Unmap(), s.port))
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return dial(ctx, netip.AddrPortFrom(addrs[last].Unmap(), s.port))
}

// dialStream opens TCP, with TLS if there is a config. An address counts only if its handshake succeeds.
func dialStream(ctx context.Context, s spec, config *tls.Config) (net.Conn, error) {
	return dialEach(ctx, s, func(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
		if config == nil {
			return new(net.Dialer).DialContext(ctx, "tcp", addr.String())
		}
		return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", addr.String())
	})
}

func randomID() uint16 {
	var b [2]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint16(b[:])
}

// frame puts the two-byte length of stream transports before a message.
func frame(msg []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(msg))), msg...)
}

func readFrame(r io.Reader) ([]byte, error) {
	var size [2]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return nil, err
	}
	msg := make([]byte, binary.BigEndian.Uint16(size[:]))
	_, err := io.ReadFull(r, msg)
	return msg, err
}
