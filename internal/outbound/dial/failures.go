package dial

import (
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

const (
	maxFailures     = 8192
	failureLife     = 30 * time.Second
	quicFailureLife = 5 * time.Minute // a network that blocks UDP keeps doing so
)

// A place is what a failure is held against.
type place struct {
	addr      netip.AddrPort
	name      string // handed to a parent
	parent    *parent.Proxy
	transport Transports
	origin    string // for a failed handshake, which says nothing about other sites at the address
}

func placeOf(req *Request, route Route) place {
	p := place{addr: route.addrPort(), parent: req.Parent, transport: route.Transport}
	if !route.Addr.IsValid() {
		p.name = route.Endpoint.Target
	}
	return p
}

func (p place) of(req *Request) place {
	p.origin = req.Plan.Origin.Host
	return p
}

func (d *Dialer) failedLately(req *Request, route Route) bool {
	failed := func(p place) bool {
		until, ok := d.failures.Get(p)
		return ok && time.Until(until) > 0
	}
	p := placeOf(req, route)
	return failed(p) || req.ALPN != nil && failed(p.of(req))
}

// noteFailure takes a nil error for an attempt that had its head start and still lost.
func (d *Dialer) noteFailure(req *Request, route Route, err error) {
	p, life := placeOf(req, route), failureLife
	switch {
	case fault.Overloaded.Has(err), fault.ClientGone.Has(err):
		return // no fault of the endpoint's
	case fault.Certificate.Has(err), fault.TLS.Has(err):
		p = p.of(req)
	case route.Transport == QUIC:
		life = quicFailureLife
	}
	d.failures.Put(p, time.Now().Add(life), 1)
}

func (d *Dialer) noteSuccess(req *Request, route Route) {
	p := placeOf(req, route)
	if d.failures.Delete(p); req.ALPN != nil {
		d.failures.Delete(p.of(req))
	}
}

// Forget forgets what failed, as is right on another network.
func (d *Dialer) Forget() { d.failures.Clear() }

// NoteUnreachable holds an error against a UDP route, which no handshake could have tested.
func (d *Dialer) NoteUnreachable(route Route, err error) { d.noteFailure(new(Request), route, err) }
