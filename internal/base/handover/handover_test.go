package handover

import (
	"net"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestOnlyAPortThatIsInTheWayIsReleased(t *testing.T) {
	held, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer held.Close()
	port := netip.MustParseAddrPort(held.Addr().String()).Port()
	listen := func() (net.Listener, error) { return net.Listen("tcp", held.Addr().String()) }

	elsewhere, err := net.ResolveTCPAddr("tcp", "127.0.0.2:"+strconv.Itoa(int(port)))
	labtest.Check(t, err)
	other, err := NewOffer(elsewhere, func() { t.Error("the same port of another address was released") })
	labtest.Check(t, err)
	defer other.Close()
	_, err = Listen(listen)
	labtest.Equal(t, "a port that is not offered stays taken", isTaken(err), true)

	offer, err := NewOffer(held.Addr(), func() { held.Close() })
	labtest.Check(t, err)
	defer offer.Close()
	next, err := Listen(listen)
	labtest.Check(t, err)
	next.Close()
}

func TestAHolderThatIsSlowToReleaseIsWaitedFor(t *testing.T) {
	held, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	offer, err := NewOffer(held.Addr(), func() {
		time.Sleep(patience + patience/2) // as on a busy machine
		held.Close()
	})
	labtest.Check(t, err)
	defer offer.Close()

	next, err := Listen(func() (net.Listener, error) { return net.Listen("tcp", held.Addr().String()) })
	labtest.Check(t, err)
	next.Close()
}
