package proxy

import (
	"net"

	"github.com/svcbproxy/svcbproxy/internal/inbound"
)

func (s *Server) serveListeners() {
	for _, l := range s.listeners.plain {
		s.acceptTCP(l, func(conn net.Conn) { s.handler.Serve(conn, false) })
	}
	for _, l := range s.listeners.secure {
		s.acceptTCP(l, func(conn net.Conn) { s.handler.Serve(conn, true) })
	}
	for _, l := range s.listeners.transparent {
		s.acceptTCP(l, s.handler.TransparentDoor(l, &s.listeners.ownTCP, s.shared.network).Serve)
	}
	for _, l := range s.listeners.quic {
		s.accepting.Go(func() { l.Serve(s.handler) })
	}
	if s.listeners.admin != nil {
		s.serveAdmin()
	}
}

func (s *Server) acceptTCP(l net.Listener, serve func(net.Conn)) {
	closeIdle := func() { s.current.Load().outbound.Pool.CloseIdle() }
	s.accepting.Go(func() { inbound.Accept(l, serve, closeIdle) })
}
