package proxy

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const acceptBackoff = 10 * time.Millisecond

func (s *Server) serveListeners() {
	for _, l := range s.listeners.plain {
		s.accepting.Go(func() { s.acceptTCP(l, false) })
	}
	for _, l := range s.listeners.secure {
		s.accepting.Go(func() { s.acceptTCP(l, true) })
	}
	for _, l := range s.listeners.quic {
		s.accepting.Go(func() { l.Serve(s.handler) })
	}
	if s.listeners.admin != nil {
		s.serveAdmin()
	}
}

// acceptTCP keeps one descriptor in reserve. When there are no others it spends that one on turning a client away, which
// beats leaving the client to time out in the kernel's queue.
func (s *Server) acceptTCP(l net.Listener, secure bool) {
	reserve, _ := os.Open(os.DevNull)
	defer func() { reserve.Close() }()
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case fault.Overloaded.Has(err) && reserve != nil:
			s.current.Load().outbound.Pool.CloseIdle()
			reserve.Close()
			reserve = nil
			continue
		case err != nil:
			time.Sleep(acceptBackoff)
			continue
		}
		if reserve == nil {
			reserve, err = os.Open(os.DevNull)
		}
		if fault.Overloaded.Has(err) { // conn has the reserve's descriptor, and there is no other
			conn.Close()
			reserve, _ = os.Open(os.DevNull)
			continue
		}
		s.handler.Serve(conn, secure)
	}
}
