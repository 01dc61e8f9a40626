package dial

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// localAddrsTTL is how long the list of the machine's addresses is trusted.
const localAddrsTTL = 5 * time.Second

// OwnPorts are the addresses that the proxy has bound for one transport, for Config.IsOwn. The zero value has none.
type OwnPorts struct {
	bound []netip.AddrPort
	local atomic.Pointer[localAddrs]
}

type localAddrs struct {
	addrs  []netip.Addr
	readAt time.Time
}

// Add must not be called once Contains may be.
func (o *OwnPorts) Add(bound netip.AddrPort) { o.bound = append(o.bound, bound) }

// Contains reports whether one of the sockets would get what is sent to dest.
func (o *OwnPorts) Contains(dest netip.AddrPort) bool {
	for _, bound := range o.bound {
		if bound.Port() != dest.Port() {
			continue
		}
		if bound.Addr() == dest.Addr() || dest.Addr().IsUnspecified() {
			return true
		}
		if bound.Addr().IsUnspecified() && o.mayBeLocal(dest.Addr()) {
			return true
		}
	}
	return false
}

// mayBeLocal reports whether addr is one of this machine's, or those cannot be read.
func (o *OwnPorts) mayBeLocal(addr netip.Addr) bool {
	isLocal, err := o.IsLocal(addr)
	return isLocal || err != nil
}

// IsLocal reports whether addr is one of this machine's.
func (o *OwnPorts) IsLocal(addr netip.Addr) (bool, error) {
	if addr.IsLoopback() {
		return true, nil
	}
	local := o.local.Load()
	if local == nil || time.Since(local.readAt) > localAddrsTTL {
		addrs, err := sysdns.LocalAddrs()
		if err != nil {
			return false, err
		}
		local = &localAddrs{addrs: addrs, readAt: time.Now()}
		o.local.Store(local)
	}
	return slices.Contains(local.addrs, addr), nil
}
