package inbound

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const acceptBackoff = 10 * time.Millisecond

// Accept passes each of a listener's connections to serve, which must not block, until the listener is closed.
//
// It keeps one descriptor in reserve. When there are no others it calls shed, and spends that one on turning a client away,
// which beats leaving the client to time out in the kernel's queue.
func Accept(l net.Listener, serve func(net.Conn), shed func()) {
	reserve, _ := os.Open(os.DevNull)
	defer func() { reserve.Close() }()
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case fault.Overloaded.Has(err) && reserve != nil:
			shed()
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
		serve(conn)
	}
}
