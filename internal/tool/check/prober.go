package check

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// DefaultTimeout is how long each connection may take.
const DefaultTimeout = 5 * time.Second

const maxParallelProbes = 16 // for each endpoint

// A Prober makes connections to find out whether they work.
type Prober struct {
	Resolver *svcbresolve.Resolver
	guard    dial.Guard
	dialer   *dial.Dialer
	pool     *upstream.Pool
	timeout  time.Duration
}

// NewProber returns a Prober, whose guard may be nil. Close it when done.
func NewProber(resolver *svcbresolve.Resolver, roots *x509.CertPool, guard dial.Guard, timeout time.Duration) *Prober {
	dialer := dial.New(dial.Config{Timeout: timeout, RootCAs: roots, NoResumption: true})
	return &Prober{
		Resolver: resolver,
		guard:    guard,
		dialer:   dialer,
		pool:     upstream.NewPool(dialer, resolver, timeout),
		timeout:  timeout,
	}
}

// Timeout is how long each connection may take.
func (p *Prober) Timeout() time.Duration { return p.timeout }

// Close ends the Prober's goroutine.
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
	err        error
}

// ProbeEndpoint connects to each address and hint of an endpoint, over each of the protocols, as a client of host would.
func (p *Prober) ProbeEndpoint(ctx context.Context, host string, e svcbresolve.Endpoint, protocols []string) []Probe {
	probes := newProbes(e, protocols)
	var running sync.WaitGroup
	semaphore := make(chan struct{}, maxParallelProbes)
	for i := range probes {
		semaphore <- struct{}{}
		running.Go(func() {
			defer func() { <-semaphore }()
			p.run(ctx, host, e, &probes[i])
		})
	}
	running.Wait()
	return probes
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
				offeredECH: e.ECH != nil && protocol != "",
			})
		}
	}
	return probes
}

// run makes the probe's connection, and fills in its results.
func (p *Prober) run(ctx context.Context, host string, e svcbresolve.Endpoint, probe *Probe) {
	req := p.dialRequest(host, e, probe)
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

// dialRequest narrows the endpoint to the probe's address and protocol, so that the dialer has nothing to fall back to.
func (p *Prober) dialRequest(host string, e svcbresolve.Endpoint, probe *Probe) *dial.Request {
	e.Addrs = []netip.Addr{probe.Address.Addr()}
	e.Pending = false
	plan := &svcbresolve.Result{Origin: svcbresolve.Origin{Host: host}, Endpoints: []svcbresolve.Endpoint{e}}
	req := &dial.Request{Plan: plan, Guard: p.guard}
	if probe.Protocol != "" {
		req.ALPN, req.QUICProtocol = []string{probe.Protocol}, probe.Protocol
	}
	if svcb.OverQUIC(probe.Protocol) {
		req.Use = func(*svcbresolve.Endpoint) dial.Transports { return dial.QUIC }
	}
	return req
}

func (probe *Probe) recordSuccess(conn *dial.Conn) {
	probe.Reachable = true
	probe.ECH = conn.ECH
	if state, ok := tlsState(conn); ok {
		probe.Certificate = "valid"
		probe.Expires = state.PeerCertificates[0].NotAfter
		probe.ALPN = conn.Protocol
	}
}

// tlsState returns the state of a connection's TLS handshake, or false for bare TCP.
func tlsState(conn *dial.Conn) (tls.ConnectionState, bool) {
	if tlsConn, ok := conn.Stream.(*tls.Conn); ok {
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
		probe.Certificate = "invalid"
	}
}

// Works reports whether the connection was made with the protocol that it offered, and with any ECH key accepted
// without a retry.
func (probe Probe) Works() bool {
	echWorks := !probe.offeredECH || probe.ECH == dial.ECHAccepted
	return probe.err == nil && probe.ALPN == probe.Protocol && echWorks
}
