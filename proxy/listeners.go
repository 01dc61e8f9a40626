package proxy

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/handover"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/inbound"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
)

// Addrs are where a Server listens.
type Addrs struct {
	Plain []netip.AddrPort
	TLS   []netip.AddrPort
	Admin netip.AddrPort // zero if there is none

	Transparent []netip.AddrPort
}

// Addrs returns where the server listens.
func (s *Server) Addrs() Addrs {
	addrs := Addrs{Plain: addrsOf(s.listeners.plain), TLS: addrsOf(s.listeners.secure), Transparent: addrsOf(s.listeners.transparent)}
	if s.listeners.admin != nil {
		addrs.Admin = sock.AddrPort(s.listeners.admin.Addr())
	}
	return addrs
}

func addrsOf(listeners []net.Listener) (addrs []netip.AddrPort) {
	for _, l := range listeners {
		addrs = append(addrs, sock.AddrPort(l.Addr()))
	}
	return addrs
}

// listeners are a server's sockets. They do not change once they are open.
type listeners struct {
	plain, secure []net.Listener
	transparent   []net.Listener
	quic          []*inbound.QUICListener
	admin         net.Listener
	adminServer   *http.Server

	ownTCP, ownUDP dial.OwnPorts // the number of a TCP port may be another program's for UDP
}

// open leaves what it has opened before an error, for close.
func (ls *listeners) open(cfg *Config, network sock.Network, currentTLS func() *tls.Config) error {
	for _, address := range cfg.Listen {
		l, err := ls.listenTCP(network, address, "--listen")
		if err != nil {
			return err
		}
		ls.plain = append(ls.plain, l)
	}
	for _, address := range cfg.ListenTLS {
		l, err := ls.listenTCP(network, address, "--listen-tls")
		if err != nil {
			return err
		}
		ls.secure = append(ls.secure, l)
		if !cfg.HTTP3 {
			continue
		}
		q, err := inbound.ListenQUIC(l.Addr().String(), currentTLS)
		if err != nil {
			return fmt.Errorf("%w (--listen-tls chooses another address; --http3 needs its port for UDP too)", err)
		}
		ls.quic = append(ls.quic, q)
		ls.ownUDP.Add(sock.AddrPort(l.Addr()))
	}
	for _, address := range cfg.ListenTransparent {
		l, err := ls.listenTCP(network, address, "--listen-transparent")
		if err != nil {
			return err
		}
		sock.AllowTPROXY(l)
		ls.transparent = append(ls.transparent, l)
	}
	if cfg.Admin == off {
		return nil
	}
	var err error
	ls.admin, err = ls.listenTCP(network, cfg.Admin, "--admin")
	return err
}

// adopt adds a listener that was opened elsewhere.
func (ls *listeners) adopt(l net.Listener) {
	ls.ownTCP.Add(sock.AddrPort(l.Addr()))
	if naming, ok := l.(*inbound.NamingListener); ok {
		adopted := *naming
		adopted.Listener = sock.Adopt(l)
		ls.transparent = append(ls.transparent, &adopted)
		return
	}
	ls.plain = append(ls.plain, sock.Adopt(l))
}

func (ls *listeners) listenTCP(network sock.Network, address, flag string) (net.Listener, error) {
	l, err := handover.Listen(func() (net.Listener, error) { return network.Listen(address) })
	if err != nil {
		return nil, fmt.Errorf("%w (%s chooses another address)", err, flag)
	}
	ls.ownTCP.Add(sock.AddrPort(l.Addr()))
	return l, nil
}

// offer lets a proxy that is starting take each port, until withdraw is called.
func (ls *listeners) offer() (withdraw func()) {
	offers := new(handover.Offers)
	for _, l := range slices.Concat(ls.plain, ls.secure, ls.transparent) {
		offers.Add(l.Addr(), func() { l.Close() })
	}
	for _, q := range ls.quic {
		offers.Add(q.Addr(), q.Close)
	}
	if ls.admin != nil {
		offers.Add(ls.admin.Addr(), ls.closeAdmin)
	}
	return offers.Close
}

// stopAccepting leaves open connections, and the admin port, as they are.
func (ls *listeners) stopAccepting() {
	for _, l := range slices.Concat(ls.plain, ls.secure, ls.transparent) {
		l.Close()
	}
	for _, q := range ls.quic {
		q.StopAccepting()
	}
}

func (ls *listeners) close() {
	ls.stopAccepting()
	for _, q := range ls.quic {
		q.Close()
	}
	ls.closeAdmin()
}

func (ls *listeners) closeAdmin() {
	if ls.adminServer != nil {
		ls.adminServer.Close()
	}
	if ls.admin != nil {
		ls.admin.Close()
	}
}
