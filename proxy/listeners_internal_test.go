package proxy

import (
	"net/netip"
	"testing"
)

// This test reaches inside the package, because from outside it would have to listen on more than loopback.
func TestWildcardListenerOwnsItsPortOnAllOfLoopback(t *testing.T) {
	wildcard := listeners{bound: []netip.AddrPort{netip.MustParseAddrPort("[::]:3128")}}
	destination := netip.MustParseAddrPort("127.9.9.9:3128")
	if !wildcard.reachedBy(destination) {
		t.Errorf("%s is not taken for the proxy itself", destination)
	}
}
