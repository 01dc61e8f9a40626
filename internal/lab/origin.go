package lab

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
)

// PublicName is the ECH public name of the lab's origins.
const PublicName = "public.test"

// An Origin is a web server. Its zero value serves HTTP/2 and HTTP/1.1 over TLS, with a certificate for any name.
type Origin struct {
	Name       string            // the body of the default response
	Handler    http.Handler      // in place of the default response
	Listen     string            // by default a free port of 127.0.0.1
	Plain      bool              // no TLS
	Protocols  []string          // of "http/1.1", "h2" and "h3"
	Hosts      []string          // the only names in the certificate
	MaxStreams int               // on one HTTP/2 or HTTP/3 connection
	OnConnect  func()            // called for each TCP or QUIC connection, before it is served
	AdjustTLS  func(*tls.Config) // changes the server's side of TLS

	Addr netip.AddrPort // set by Start
	Port uint16

	connections atomic.Int64
	echKeys     atomic.Pointer[[]tls.EncryptedClientHelloKey]
	certs       sync.Map // by their first name
	openTCP     sync.Map // a set of net.Conn
	openQUIC    sync.Map // a set of *quic.Conn
	stop        func()
}

// Start starts an origin.
func (l *Lab) Start(o *Origin) error {
	tcp, udp, err := listenBoth(o.Listen)
	if err != nil {
		return err
	}
	o.Addr = addrOf(tcp.Addr())
	o.Port = o.Addr.Port()
	if o.Handler == nil {
		o.Handler = http.HandlerFunc(o.describe)
	}
	if o.Protocols == nil {
		o.Protocols = []string{"h2", "http/1.1"}
	}
	stopTCP := o.serveTCP(tcp, l)
	stopQUIC := o.serveQUIC(udp, l)
	o.stop = sync.OnceFunc(func() {
		stopTCP()
		stopQUIC()
	})
	l.onClose(o.stop)
	return nil
}

func (o *Origin) serveTCP(listener net.Listener, l *Lab) (stop func()) {
	server := &http.Server{
		Handler:   o.Handler,
		TLSConfig: o.tlsConfig(l),
		ErrorLog:  slog.NewLogLogger(slog.DiscardHandler, 0),
		Protocols: new(http.Protocols),
		HTTP2:     &http.HTTP2Config{MaxConcurrentStreams: o.MaxStreams},
		ConnState: o.trackTCP,
	}
	server.Protocols.SetHTTP1(slices.Contains(o.Protocols, "http/1.1"))
	server.Protocols.SetHTTP2(slices.Contains(o.Protocols, "h2"))
	switch {
	case o.Plain:
		go server.Serve(listener)
	case server.Protocols.HTTP1() || server.Protocols.HTTP2():
		go server.ServeTLS(listener, "", "")
	default:
		listener.Close()
	}
	return func() {
		server.Close()
		listener.Close()
	}
}

// serveQUIC leaves the socket open but silent if the origin has no HTTP/3, which is how blocked UDP looks.
func (o *Origin) serveQUIC(conn net.PacketConn, l *Lab) (stop func()) {
	config := quicConfig()
	config.MaxIncomingStreams = int64(o.MaxStreams)
	server := &http3.Server{
		Handler:     o.Handler,
		TLSConfig:   o.tlsConfig(l),
		QUICConfig:  config,
		Logger:      slog.New(slog.DiscardHandler),
		ConnContext: o.trackQUIC,
	}
	if slices.Contains(o.Protocols, "h3") {
		go server.Serve(conn)
	}
	return func() {
		server.Close()
		conn.Close()
	}
}

func (o *Origin) trackTCP(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		o.openTCP.Store(conn, nil)
		o.countConnection()
	case http.StateClosed, http.StateHijacked:
		o.openTCP.Delete(conn)
	default:
	}
}

func (o *Origin) trackQUIC(ctx context.Context, conn *quic.Conn) context.Context {
	o.openQUIC.Store(conn, nil)
	context.AfterFunc(conn.Context(), func() { o.openQUIC.Delete(conn) })
	o.countConnection()
	return ctx
}

func (o *Origin) countConnection() {
	o.connections.Add(1)
	if o.OnConnect != nil {
		o.OnConnect()
	}
}

func (o *Origin) tlsConfig(l *Lab) *tls.Config {
	config := &tls.Config{
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			return o.certificate(l, hello.ServerName)
		},
		GetEncryptedClientHelloKeys: func(*tls.ClientHelloInfo) ([]tls.EncryptedClientHelloKey, error) {
			if keys := o.echKeys.Load(); keys != nil {
				return *keys, nil
			}
			return []tls.EncryptedClientHelloKey{}, nil
		},
	}
	if o.AdjustTLS != nil {
		o.AdjustTLS(config)
	}
	return config
}

// certificate returns one for Hosts, or if those are not set, for whatever the client asks for.
func (o *Origin) certificate(l *Lab, serverName string) (*tls.Certificate, error) {
	hosts := o.Hosts
	if hosts == nil {
		hosts = []string{cmp.Or(serverName, o.Addr.Addr().String())}
	}
	if cert, ok := o.certs.Load(hosts[0]); ok {
		return cert.(*tls.Certificate), nil
	}
	cert, err := l.CA.Issue(hosts...)
	if err != nil {
		return nil, err
	}
	o.certs.Store(hosts[0], cert)
	return cert, nil
}

// describe answers with the origin's name, and puts what the origin saw in header fields.
func (o *Origin) describe(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Seen-Protocol", r.Proto)
	w.Header().Set("Seen-Host", r.Host)
	w.Header().Set("Seen-Alt-Used", r.Header.Get("Alt-Used"))
	if r.TLS != nil {
		w.Header().Set("Seen-Sni", r.TLS.ServerName)
		w.Header().Set("Seen-Ech", fmt.Sprint(r.TLS.ECHAccepted))
	}
	fmt.Fprintln(w, o.Name)
}

// RotateECH gives the origin a new ECH key in place of any before, and returns the value for an ech parameter.
func (o *Origin) RotateECH() (string, error) {
	key, err := ech.NewKey(1, PublicName)
	o.echKeys.Store(&[]tls.EncryptedClientHelloKey{key})
	return base64.StdEncoding.EncodeToString(ech.List(key.Config)), err
}

// Connections returns how many TCP and QUIC connections the origin has accepted.
func (o *Origin) Connections() int { return int(o.connections.Load()) }

// CloseConnections hangs up on every client, as a restart does, but keeps the port.
func (o *Origin) CloseConnections() {
	for conn := range o.openTCP.Range {
		conn.(net.Conn).Close()
	}
	for conn := range o.openQUIC.Range {
		conn.(*quic.Conn).CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "")
	}
}

// Stop closes the origin's sockets.
func (o *Origin) Stop() { o.stop() }
