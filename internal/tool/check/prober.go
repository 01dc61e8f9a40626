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

const maxParallel = 16 // probes of one endpoint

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
	return &Prober{resolver, guard, dialer, upstream.NewPool(dialer, resolver, timeout), timeout}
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

// Endpoint connects to each address and hint of an endpoint, over each of the protocols, as a client of host would.
func (p *Prober) Endpoint(ctx context.Context, host string, e svcbresolve.Endpoint, protocols []string) []Probe {
	var probes []Probe
	var seen []netip.Addr
	for _, addr := range slices.Concat(e.Addrs, e.Hints) {
		if addr = addr.Unmap(); slices.Contains(seen, addr) {
			continue
		}
		seen = append(seen, addr)
		for _, protocol := range protocols {
			probes = append(probes, Probe{
				Kind: e.Kind, Priority: e.Priority, Target: e.Target, Address: netip.AddrPortFrom(addr, e.Port),
				Hint: e.FromHints || !slices.Contains(e.Addrs, addr), Protocol: protocol, offeredECH: e.ECH != nil && protocol != "",
			})
		}
	}
	var running sync.WaitGroup
	slots := make(chan struct{}, maxParallel)
	for i := range probes {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			p.run(ctx, host, e, &probes[i])
		})
	}
	running.Wait()
	return probes
}

func (p *Prober) run(ctx context.Context, host string, e svcbresolve.Endpoint, probe *Probe) {
	e.Addrs, e.Pending = []netip.Addr{probe.Address.Addr()}, false
	req := &dial.Request{Plan: &svcbresolve.Result{Origin: svcbresolve.Origin{Host: host}, Endpoints: []svcbresolve.Endpoint{e}}, Guard: p.guard}
	if probe.Protocol != "" {
		req.ALPN, req.QUICProtocol = []string{probe.Protocol}, probe.Protocol
	}
	if svcb.OverQUIC(probe.Protocol) {
		req.Use = func(*svcbresolve.Endpoint) dial.Transports { return dial.QUIC }
	}
	start := time.Now()
	conn, err := p.dialer.Dial(ctx, req)
	probe.Duration = time.Since(start).Microseconds()
	if err != nil {
		probe.fail(err)
		return
	}
	defer conn.Close()
	probe.Reachable, probe.ECH = true, conn.ECH
	var state tls.ConnectionState
	if secured, ok := conn.Stream.(*tls.Conn); ok {
		state = secured.ConnectionState()
	} else if conn.QUIC != nil {
		state = conn.QUIC.ConnectionState().TLS
	} else {
		return
	}
	probe.Certificate, probe.Expires, probe.ALPN = "valid", state.PeerCertificates[0].NotAfter, conn.Protocol
}

func (probe *Probe) fail(err error) {
	failure := fault.From(err, fault.Internal)
	probe.err, probe.Error = err, failure.Line()
	probe.Reachable = failure.Kind == fault.Certificate || failure.Kind == fault.TLS
	probe.Untested = fault.NoLocalRoute(err)
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		probe.Certificate = "invalid"
	}
}

// Works reports whether the connection was made with all that it offered, at the first try.
func (probe Probe) Works() bool {
	return probe.err == nil && probe.ALPN == probe.Protocol && (!probe.offeredECH || probe.ECH == dial.ECHAccepted)
}
