package sock

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/nettest"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func forEachNetwork(t *testing.T, test func(*testing.T, Network)) {
	fastest, err := NewNetwork()
	labtest.Check(t, err)
	for name, network := range map[string]Network{"fastest": fastest, "portable": Portable{}} {
		t.Run(name, func(t *testing.T) { test(t, network) })
		network.Close()
	}
}

func connectedPair(t *testing.T, network Network) (dialled, accepted net.Conn) {
	l, err := network.Listen("127.0.0.1:0")
	labtest.Check(t, err)
	defer l.Close()
	to := netip.MustParseAddrPort(l.Addr().String())
	dialled, err = network.Dial(t.Context(), netip.Addr{}, to, time.Now().Add(labtest.Patience))
	labtest.Check(t, err)
	accepted, err = l.Accept()
	labtest.Check(t, err)
	t.Cleanup(func() {
		dialled.Close()
		accepted.Close()
	})
	return dialled, accepted
}

// TestConn holds our connections to the contract that Go's own are tested against.
func TestConn(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		nettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
			a, b = connectedPair(t, network)
			stop = func() {
				a.Close()
				b.Close()
			}
			return a, b, stop, nil
		})
	})
}

func TestBothEndsAgreeOnAddresses(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		dialled, accepted := connectedPair(t, network)
		labtest.Equal(t, "the client's address", accepted.RemoteAddr().String(), dialled.LocalAddr().String())
		labtest.Equal(t, "the server's address", dialled.RemoteAddr().String(), accepted.LocalAddr().String())
	})
}

func TestPeekShowsDataAndClose(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, b := connectedPair(t, network)
		labtest.Equal(t, "at first", Peek(b), Quiet)
		a.Write([]byte("x"))
		labtest.Eventually(t, "data shows", func() bool { return Peek(b) == Readable })
		b.Read(make([]byte, 1))
		labtest.Equal(t, "once it is read", Peek(b), Quiet)
		a.Close()
		labtest.Eventually(t, "the end shows", func() bool { return Peek(b) == Ended })
	})
}

// The address never answers, so the errors are the same whether the 20 ms end before Dial begins to wait or after.
func TestDialEndsWithItsDeadlineOrContext(t *testing.T) {
	to := labtest.Blackhole(t)
	forEachNetwork(t, func(t *testing.T, network Network) {
		_, err := network.Dial(t.Context(), netip.Addr{}, to, time.Now().Add(20*time.Millisecond))
		if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
			t.Errorf("with a deadline: %v", err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(20*time.Millisecond, cancel)
		if _, err := network.Dial(ctx, netip.Addr{}, to, time.Time{}); !errors.Is(err, context.Canceled) {
			t.Errorf("with a context: %v", err)
		}
	})
}
