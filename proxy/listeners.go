package proxy

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	acceptBackoff  = 10 * time.Millisecond
	localAddrsLife = 5 * time.Second
)

// listeners are a server's sockets. They do not change once they are open.
type listeners struct {
	network       sock.Network
	plain, secure []net.Listener
	quic          []*quicListener
	admin         net.Listener
	adminServer   *http.Server
	own           []netip.AddrPort
	relays        sync.Map // the addresses of SOCKS UDP associations
	local         atomic.Pointer[localAddrs]
}

type localAddrs struct {
	addrs []netip.Addr
	read  time.Time
}

// Addrs are where a Server listens.
type Addrs struct {
	Plain []netip.AddrPort
	TLS   []netip.AddrPort
	Admin netip.AddrPort // zero if there is none
}

// Addrs returns where the server listens.
func (s *Server) Addrs() Addrs {
	var addrs Addrs
	for _, l := range s.listeners.plain {
		addrs.Plain = append(addrs.Plain, addrPort(l.Addr()))
	}
	for _, l := range s.listeners.secure {
		addrs.TLS = append(addrs.TLS, addrPort(l.Addr()))
	}
	if s.listeners.admin != nil {
		addrs.Admin = addrPort(s.listeners.admin.Addr())
	}
	return addrs
}

// addrPort returns a TCP or UDP address in the form that policy compares.
func addrPort(addr net.Addr) netip.AddrPort {
	ip, ok := addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.AddrPort().Addr().Unmap().WithZone(""), ip.AddrPort().Port())
}

func (ls *listeners) open(cfg *Config, currentTLS func() *tls.Config) error {
	for _, address := range cfg.Listen {
		l, err := ls.listen(address, "--listen")
		if err != nil {
			return err
		}
		ls.plain = append(ls.plain, l)
	}
	for _, address := range cfg.ListenTLS {
		l, err := ls.listen(address, "--listen-tls")
		if err != nil {
			return err
		}
		if ls.secure = append(ls.secure, l); cfg.HTTP3 {
			q, err := listenQUIC(l.Addr().String(), currentTLS)
			if err != nil {
				return err
			}
			ls.quic = append(ls.quic, q)
		}
	}
	var err error
	if cfg.Admin != off {
		ls.admin, err = ls.listen(cfg.Admin, "--admin")
	}
	return err
}

func (ls *listeners) listen(address, flag string) (net.Listener, error) {
	l, err := ls.network.Listen(address)
	if err != nil {
		return nil, fmt.Errorf("%w (%s chooses another address)", err, flag)
	}
	ls.own = append(ls.own, addrPort(l.Addr()))
	return l, nil
}

// isOwn reports whether a connection to dest would reach one of the listeners.
func (ls *listeners) isOwn(dest netip.AddrPort, udp bool) bool {
	if udp {
		if _, isRelay := ls.relays.Load(dest); isRelay {
			return true
		}
	}
	addr := dest.Addr()
	return slices.ContainsFunc(ls.own, func(own netip.AddrPort) bool {
		return own.Port() == dest.Port() && (own.Addr() == addr || addr.IsUnspecified() || own.Addr().IsUnspecified() && ls.isLocal(addr))
	})
}

func (ls *listeners) isLocal(addr netip.Addr) bool {
	local := ls.local.Load()
	if local == nil || time.Since(local.read) > localAddrsLife {
		addrs, err := sysdns.LocalAddrs()
		if err != nil {
			return true // it may be
		}
		local = &localAddrs{addrs, time.Now()}
		ls.local.Store(local)
	}
	return addr.IsLoopback() || slices.Contains(local.addrs, addr)
}

func (ls *listeners) stopAccepting() {
	for _, l := range slices.Concat(ls.plain, ls.secure) {
		l.Close()
	}
	for _, q := range ls.quic {
		q.Close()
	}
}

func (ls *listeners) closeAll() {
	ls.stopAccepting()
	for _, q := range ls.quic {
		q.close()
	}
	if ls.adminServer != nil {
		ls.adminServer.Close()
	}
	if ls.admin != nil {
		ls.admin.Close()
	}
}

func (s *Server) serveListeners() {
	for _, l := range s.listeners.plain {
		s.working.Go(func() { s.accept(l, false) })
	}
	for _, l := range s.listeners.secure {
		s.working.Go(func() { s.accept(l, true) })
	}
	for _, q := range s.listeners.quic {
		s.working.Go(func() { s.acceptQUIC(q) })
	}
	if s.listeners.admin != nil {
		s.serveAdmin()
	}
}

// accept keeps one descriptor in reserve. When there are no others it spends that one on turning a client away, which
// beats leaving it to time out in the kernel's queue.
func (s *Server) accept(l net.Listener, secure bool) {
	reserve, _ := os.Open(os.DevNull)
	defer func() { reserve.Close() }()
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case fault.Overloaded.Has(err) && reserve != nil:
			s.engine.Load().pool.CloseIdle()
			reserve.Close()
			reserve = nil
			continue
		case err != nil:
			time.Sleep(acceptBackoff)
			continue
		}
		if reserve == nil {
			if reserve, err = os.Open(os.DevNull); fault.Overloaded.Has(err) {
				conn.Close()
				reserve, _ = os.Open(os.DevNull)
				continue
			}
		}
		s.working.Add(1)
		go s.serveConn(conn, secure)
	}
}
