package dial

import (
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

const (
	maxFailures    = 8192
	failureTTL     = 30 * time.Second
	quicFailureTTL = 5 * time.Minute // a network that blocks UDP keeps doing so
)

// A failureKey identifies a route in the cache of recent failures.
type failureKey struct {
	addr      netip.AddrPort
	name      string // in place of an address, if a parent resolves it
	parent    *parent.Proxy
	transport Transports
	origin    string // for a failed handshake, which says nothing about other sites at the address
}

func failureKeyOf(req *Request, route Route) failureKey {
	key := failureKey{addr: route.addrPort(), parent: req.Parent, transport: route.Transport}
	if !route.Addr.IsValid() {
		key.name = route.Endpoint.Target
	}
	return key
}

func (key failureKey) withOrigin(req *Request) failureKey {
	key.origin = req.Plan.Origin.Host
	return key
}

// failedRecently reports whether the route failed not long ago, either for everyone or in a handshake for this origin.
func (d *Dialer) failedRecently(req *Request, route Route) bool {
	key := failureKeyOf(req, route)
	if d.hasFailure(key) {
		return true
	}
	return req.ALPN != nil && d.hasFailure(key.withOrigin(req))
}

func (d *Dialer) hasFailure(key failureKey) bool {
	until, ok := d.failures.Get(key)
	return ok && time.Until(until) > 0
}

// recordFailure demotes a route for a while. err is nil for an attempt that started first and still lost the race.
func (d *Dialer) recordFailure(req *Request, route Route, err error) {
	key, ttl := failureKeyOf(req, route), failureTTL
	switch {
	case fault.Overloaded.Has(err), fault.ClientGone.Has(err):
		return // no fault of the endpoint's
	case fault.Certificate.Has(err), fault.TLS.Has(err):
		key = key.withOrigin(req)
	case route.Transport == QUIC:
		ttl = quicFailureTTL
	}
	d.failures.Put(key, time.Now().Add(ttl), 1)
}

func (d *Dialer) clearFailure(req *Request, route Route) {
	key := failureKeyOf(req, route)
	d.failures.Delete(key)
	if req.ALPN != nil {
		d.failures.Delete(key.withOrigin(req))
	}
}

// Forget clears the recent failures. Call it when the network changes.
func (d *Dialer) Forget() { d.failures.Clear() }

// NoteUnreachable demotes a UDP route that failed in use. Dial cannot tell, because plain UDP has no handshake.
func (d *Dialer) NoteUnreachable(route Route, err error) { d.recordFailure(new(Request), route, err) }
