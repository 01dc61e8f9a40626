package dial

import (
	"net/netip"
	"testing"
)

func TestWildcardListenerOwnsItsPortOnAllOfLoopback(t *testing.T) {
	var wildcard OwnPorts
	wildcard.Add(netip.MustParseAddrPort("[::]:3128"))
	destination := netip.MustParseAddrPort("127.9.9.9:3128")
	if !wildcard.Contains(destination) {
		t.Errorf("%s is not taken for the proxy itself", destination)
	}
}
