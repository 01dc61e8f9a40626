//go:build !386

package sock

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"
)

func TestDialMayCrossTheNetworksClose(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	network, whyPortable := NewNetwork()
	if whyPortable != nil {
		t.Skip(whyPortable)
	}
	dial := func() error {
		conn, err := network.Dial(t.Context(), netip.Addr{}, AddrPort(listener.Addr()), time.Time{})
		if err == nil {
			conn.Close()
		}
		return err
	}

	var dials sync.WaitGroup
	for range 20 {
		dials.Go(func() { _ = dial() }) // either outcome is right
	}
	network.Close()
	dials.Wait()

	if err := dial(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a dial after Close gave %v", err)
	}
}
