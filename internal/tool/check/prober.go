package check

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// DefaultTimeout is how long each connection may take.
const DefaultTimeout = 5 * time.Second

const maxParallelProbes = 16 // for each endpoint

// ALPN ids that need care.
const (
	bareTCP          = "" // no TLS at all
	alpnDNSOverTLS   = "dot"
	alpnCoAPOverDTLS = "co"
)

// The values of Probe.Certificate.
const (
	certificateValid   = "valid"
	certificateInvalid = "invalid"
)

var errNullAddress = errors.New("the name is blocked")

// A Prober makes connections to find out whether they work.
type Prober struct {
	Resolver *svcbresolve.Resolver
	// Absolute says that origins' hosts were written with a final dot, so that no search domain applies.
	Absolute bool

	roots   *x509.CertPool
	guard   dial.Guard
	dialer  *dial.Dialer
	pool    *upstream.Pool
	timeout time.Duration
}

func (p *Prober) resolve(ctx context.Context, origin svcbresolve.Origin) (*svcbresolve.Result, error) {
	origin.Host = hostname.ForLookup(origin.Host, p.Absolute)
	return p.Resolver.Resolve(ctx, origin)
}

// NewProber returns a Prober, whose guard may be nil. Close it when done.
func NewProber(resolver *svcbresolve.Resolver, roots *x509.CertPool, guard dial.Guard, timeout time.Duration) *Prober {
	dialer := dial.New(dial.Config{Timeout: timeout, RootCAs: roots, NoResumption: true})
	return &Prober{
		Resolver: resolver,
		roots:    roots,
		guard:    guard,
		dialer:   dialer,
		pool:     upstream.NewPool(dialer, timeout),
		timeout:  timeout,
	}
}

// Timeout is how long each connection may take.
func (p *Prober) Timeout() time.Duration { return p.timeout }

// Close closes the Prober's connections.
func (p *Prober) Close() { p.pool.Close() }

// A Probe is one connection to one address, offering one protocol.
type Probe struct {
	Kind     svcbresolve.Kind `json:"kind"`
	Priority uint16           `json:"priority,omitempty"`
	Target   string           `json:"target"`
	Address  netip.AddrPort   `json:"address"`
	Hint     bool             `json:"hint"`               // only a hint gives this address
	Protocol string           `json:"protocol,omitempty"` // the ALPN id offered; none for bare TCP

	Reachable   bool      `json:"reachable"`
	Untested    bool      `json:"untested,omitempty"`    // this machine has no route there
	Certificate string    `json:"certificate,omitempty"` // "valid" or "invalid"
	Expires     time.Time `json:"expires,omitzero"`
	ALPN        string    `json:"alpn,omitempty"` // as negotiated
	ECH         dial.ECH  `json:"ech,omitempty"`
	Duration    int64     `json:"duration_us"`
	Error       string    `json:"error,omitempty"`

	offeredECH bool
	group      tls.CurveID // of the key exchange
	err        error
}

// Protocols returns what to offer an endpoint: its ALPN set, or what its scheme implies. The empty id means bare TCP.
func Protocols(origin svcbresolve.Origin, e svcbresolve.Endpoint) []string {
	switch {
	case e.ALPN != nil:
		return slices.DeleteFunc(slices.Clone(e.ALPN), func(id string) bool { return id == alpnCoAPOverDTLS })
	case origin.Scheme == "https":
		return []string{"http/1.1"}
	}
	return []string{bareTCP}
}

// ProbeEndpoint connects to each address and hint of an endpoint, over each of its protocols, as a client would.
func (p *Prober) ProbeEndpoint(ctx context.Context, origin svcbresolve.Origin, e svcbresolve.Endpoint) Trial {
	t := Trial{origin: origin, Endpoint: e, Probes: newProbes(e, Protocols(origin, e))}
	var running sync.WaitGroup
	semaphore := make(chan struct{}, maxParallelProbes)
	for i := range t.Probes {
		semaphore <- struct{}{}
		running.Go(func() {
			defer func() { <-semaphore }()
			p.run(ctx, t, &t.Probes[i])
		})
	}
	running.Wait()
	return t
}

// newProbes returns a probe, not yet run, for each protocol at each distinct address and hint of an endpoint.
func newProbes(e svcbresolve.Endpoint, protocols []string) []Probe {
	var probes []Probe
	var seen []netip.Addr
	for _, addr := range slices.Concat(e.Addrs, e.Hints) {
		addr = addr.Unmap()
		if slices.Contains(seen, addr) {
			continue
		}
		seen = append(seen, addr)
		for _, protocol := range protocols {
			probes = append(probes, Probe{
				Kind:       e.Kind,
				Priority:   e.Priority,
				Target:     e.Target,
				Address:    netip.AddrPortFrom(addr, e.Port),
				Hint:       e.FromHints || !slices.Contains(e.Addrs, addr),
				Protocol:   protocol,
				offeredECH: e.ECH != nil && protocol != bareTCP,
			})
		}
	}
	return probes
}

// run makes the probe's connection, and fills in its results.
func (p *Prober) run(ctx context.Context, t Trial, probe *Probe) {
	if probe.isBlocked() { // the kernel would connect to this machine
		probe.recordFailure(errNullAddress)
		return
	}
	req := p.dialRequest(t, probe.Address.Addr(), probe.Protocol)
	start := time.Now()
	conn, err := p.dialer.Dial(ctx, req)
	probe.Duration = time.Since(start).Microseconds()
	if err != nil {
		probe.recordFailure(err)
		return
	}
	defer conn.Close()
	probe.recordSuccess(conn)
}

// dialRequest narrows the endpoint to one address and protocol, so that the dialer has nothing to fall back to.
func (p *Prober) dialRequest(t Trial, addr netip.Addr, protocol string) *dial.Request {
	e := t.Endpoint
	e.Addrs = []netip.Addr{addr}
	e.Pending = false
	plan := &svcbresolve.Result{Origin: svcbresolve.Origin{Host: t.serverName()}, Endpoints: []svcbresolve.Endpoint{e}}
	req := &dial.Request{Plan: plan, Guard: p.guard}
	if protocol != bareTCP {
		req.ALPN, req.QUICProtocol = []string{protocol}, protocol
	}
	if svcb.OverQUIC(protocol) {
		req.Use = func(*svcbresolve.Endpoint) dial.Transports { return dial.QUIC }
	}
	return req
}

func (probe *Probe) recordSuccess(conn *dial.Conn) {
	probe.Reachable = true
	probe.ECH = conn.ECH
	state, ok := tlsState(conn)
	if !ok {
		return
	}
	probe.Certificate = certificateValid
	probe.Expires = state.PeerCertificates[0].NotAfter
	probe.group = state.CurveID
	probe.ALPN = state.NegotiatedProtocol
	if svcb.IsHTTP(probe.Protocol) {
		probe.ALPN = conn.Protocol // which is http/1.1 if the server ignored ALPN
	}
}

// tlsState returns the state of a connection's TLS handshake, or false for bare TCP.
func tlsState(conn *dial.Conn) (tls.ConnectionState, bool) {
	if tlsConn, ok := conn.Stream.(interface{ ConnectionState() tls.ConnectionState }); ok {
		return tlsConn.ConnectionState(), true
	}
	if conn.QUIC != nil {
		return conn.QUIC.ConnectionState().TLS, true
	}
	return tls.ConnectionState{}, false
}

func (probe *Probe) recordFailure(err error) {
	failure := fault.From(err, fault.Internal)
	probe.err, probe.Error = err, failure.Line()
	probe.Reachable = failure.Kind == fault.Certificate || failure.Kind == fault.TLS
	probe.Untested = fault.NoLocalRoute(err)
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		probe.Certificate = certificateInvalid
	}
}

// Works reports whether the connection was made with the protocol that it offered, and with any ECH key accepted
// without a retry.
func (probe Probe) Works() bool {
	echWorks := !probe.offeredECH || probe.ECH == dial.ECHAccepted
	needsNoALPN := probe.Protocol == alpnDNSOverTLS // RFC 7858 came before its ALPN id, and many servers ignore it
	return probe.err == nil && (probe.ALPN == probe.Protocol || needsNoALPN) && echWorks
}

// isBlocked reports whether the target's address is 0.0.0.0 or ::, which blocklists give.
func (probe Probe) isBlocked() bool { return probe.Address.Addr().IsUnspecified() && !probe.Hint }

// HasValidCertificate reports whether the server proved that it may serve the origin.
func (probe Probe) HasValidCertificate() bool { return probe.Certificate == certificateValid }

// errorMentions looks into the error's text, since crypto/tls has no type for the alerts that it receives over TCP.
func (probe Probe) errorMentions(text string) bool {
	return probe.err != nil && strings.Contains(probe.err.Error(), text)
}

func (probe Probe) server() string { return fmt.Sprintf("%s at %s", probe.Target, probe.Address) }
