package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"

	"github.com/svcbproxy/svcbproxy/internal/wire/renegotiation"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// tlsConfig returns the configuration of one handshake, which offers ECH unless echList is nil.
func (d *Dialer) tlsConfig(req *Request, echList []byte) *tls.Config {
	origin := req.Plan.Origin
	config := d.cfg.TLS.Clone()
	if config == nil {
		config = &tls.Config{RootCAs: d.cfg.RootCAs, GetClientCertificate: d.noCertificateFor(origin)}
		if d.mayResume(origin) {
			config.ClientSessionCache = d.sessions
		}
	}
	config.ServerName = cmp.Or(config.ServerName, origin.Host) // never the target's name (RFC 9460 §9.4)
	config.NextProtos = req.ALPN
	if echList != nil {
		config.EncryptedClientHelloConfigList = echList
		config.MinVersion = tls.VersionTLS13 // crypto/tls refuses ECH with a lower one
		// A session ticket from an earlier handshake without ECH would give the origin's name away.
		config.ClientSessionCache = nil
		if d.trustsAnyServer() { // crypto/tls verifies the public name regardless, so a stale key would lock the client out
			config.EncryptedClientHelloRejectionVerify = func(tls.ConnectionState) error { return nil }
		}
	}
	return config
}

// publicNameConfig returns the configuration of a handshake that only verifies an ECH public name.
func (d *Dialer) publicNameConfig(req *Request, publicName string) *tls.Config {
	config := &tls.Config{ServerName: publicName, RootCAs: d.cfg.RootCAs, NextProtos: req.ALPN}
	if own := d.cfg.TLS; own != nil {
		config.RootCAs, config.Time = own.RootCAs, own.Time
		config.InsecureSkipVerify = d.trustsAnyServer()
	}
	return config
}

// trustsAnyServer is true for a client that has switched verification off, and has put no check of its own in its place.
func (d *Dialer) trustsAnyServer() bool {
	own := d.cfg.TLS
	if own == nil || !own.InsecureSkipVerify {
		return false
	}
	return own.VerifyConnection == nil && own.VerifyPeerCertificate == nil && own.EncryptedClientHelloRejectionVerify == nil
}

// speaksTLS13 is false for a client that has ruled that version out, and with it QUIC and ECH.
func (d *Dialer) speaksTLS13() bool {
	own := d.cfg.TLS
	return own == nil || own.MaxVersion == 0 || own.MaxVersion >= tls.VersionTLS13
}

// secure runs the client's side of TLS on stream.
func (d *Dialer) secure(
	ctx context.Context, stream net.Conn, config *tls.Config, origin svcbresolve.Origin,
) (net.Conn, tls.ConnectionState, error) {
	if d.cfg.TLS == nil {
		return renegotiation.Handshake(ctx, stream, config, func() { d.noteDemand(origin, DemandsRenegotiation) })
	}
	secured := tls.Client(stream, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		return nil, tls.ConnectionState{}, err
	}
	return secured, secured.ConnectionState(), nil
}

// traceHandshakeStart also stands for the start of a connection, where QUIC makes both at once.
func (req *Request) traceHandshakeStart(conn *Conn) {
	trace := req.Trace
	if trace == nil {
		return
	}
	if conn.Transport == QUIC && trace.ConnectStart != nil {
		trace.ConnectStart("udp", conn.Authority())
	}
	if trace.TLSHandshakeStart != nil {
		trace.TLSHandshakeStart()
	}
}

func (req *Request) traceHandshakeDone(conn *Conn, err error) {
	trace := req.Trace
	if trace == nil {
		return
	}
	if conn.Transport == QUIC && trace.ConnectDone != nil {
		trace.ConnectDone("udp", conn.Authority(), err)
	}
	switch {
	case trace.TLSHandshakeDone == nil:
	case err != nil:
		trace.TLSHandshakeDone(tls.ConnectionState{}, err)
	default:
		trace.TLSHandshakeDone(*conn.TLS(), nil)
	}
}
