// Package dial is the one place that opens sockets to destinations. It checks each address just before it does, and
// races the attempts as Happy Eyeballs does.
package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http/httptrace"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Defaults of Config.
const (
	DefaultTimeout      = 10 * time.Second
	DefaultAttemptDelay = 250 * time.Millisecond
)

// maxTLSSessions is how many origins' sessions are kept for resumption.
const maxTLSSessions = 1024

// Config configures a Dialer.
type Config struct {
	Network      sock.Network  // nil means the portable one
	Timeout      time.Duration // of a whole race
	AttemptDelay time.Duration
	RootCAs      *x509.CertPool
	TLS          *tls.Config  // a client's own, in place of RootCAs, our session cache and our way with renegotiation
	Sources      []netip.Addr // at most one for each family
	NoIPv4       bool
	NoIPv6       bool
	PreferIPv4   bool
	NoResumption bool                                     // every TLS handshake shows its certificate
	Resolver     *svcbresolve.Resolver                    // finds parents
	IsOwn        func(addr netip.AddrPort, udp bool) bool // the proxy's own ports, which are never dialled
	OnWarning    func(warning string)                     // is told when a parent of a list goes down or comes back
}

// A Dialer connects to endpoints. It is safe for concurrent use, and holds nothing open between connections.
// One that is given lists of parents must be closed.
type Dialer struct {
	cfg      Config
	failures *lru.Cache[failureKey, time.Time] // until when a route is tried after all others
	demands  *lru.Cache[svcbresolve.Origin, notedDemand]
	sessions tls.ClientSessionCache
	udp4     quicSocket
	udp6     quicSocket

	lifetime   context.Context // of the monitors' pings
	stop       context.CancelFunc
	monitorsMu sync.Mutex
	monitors   map[*parent.Proxy]*monitor
}

// New returns a Dialer.
func New(cfg Config) *Dialer {
	cfg.Network = cmp.Or[sock.Network](cfg.Network, sock.Portable{})
	cfg.Timeout = cmp.Or(cfg.Timeout, DefaultTimeout)
	cfg.AttemptDelay = cmp.Or(cfg.AttemptDelay, DefaultAttemptDelay)
	lifetime, stop := context.WithCancel(context.Background())
	return &Dialer{
		cfg:      cfg,
		failures: lru.New[failureKey, time.Time](maxFailures),
		demands:  lru.New[svcbresolve.Origin, notedDemand](maxDemands),
		sessions: tls.NewLRUClientSessionCache(maxTLSSessions),
		lifetime: lifetime,
		stop:     stop,
		monitors: map[*parent.Proxy]*monitor{},
	}
}

// Close stops the pings of dead parents. Dials go on.
func (d *Dialer) Close() { d.stop() }

// Transports is a set of ways to reach an endpoint.
type Transports uint8

// The transports.
const (
	TCP Transports = 1 << iota
	QUIC
	UDP // a bare socket, which "connects" if there is a route
)

func (t Transports) String() string {
	switch t {
	case QUIC:
		return "quic"
	case UDP:
		return "udp"
	default:
		return "tcp"
	}
}

// A Guard decides where one request may go. Its methods may be called from several goroutines.
type Guard interface {
	// CheckEndpoint judges the names that lead to an endpoint, and its port.
	CheckEndpoint(*svcbresolve.Endpoint) error
	// CheckAddr judges an address. The zero address stands for whatever a parent finds for a name.
	CheckAddr(netip.AddrPort) error
	// Strict reports whether a parent must be handed a checked address in place of a name.
	Strict() bool
}

// A Request describes the connection that is wanted.
type Request struct {
	Plan *svcbresolve.Result
	// Alternatives are tried before the plan's endpoints.
	Alternatives []svcbresolve.Endpoint
	// Use chooses the transports for an endpoint; none skips it. Nil means TCP for all.
	Use func(*svcbresolve.Endpoint) Transports
	// ALPN, unless nil, makes us the TLS client, and is offered over TCP.
	ALPN []string
	// QUICProtocol is offered over QUIC. Empty means h3.
	QUICProtocol string
	Guard        Guard // nil allows everything
	// AnyFamily lifts Config.NoIPv4 and Config.NoIPv6.
	AnyFamily bool

	Parent *parent.Proxy
	// Parents, unless nil, are the ways to fail over between. Each takes the place of Parent in its turn.
	Parents parent.List
	Via     []string // for a CONNECT to the parent
	// Forward asks for a connection to an HTTP parent itself, for plain requests in absolute form.
	Forward bool

	// Attempts, if set, receives a record of each connection attempt.
	Attempts *[]Attempt
	// Trace, if set, is told of handshakes. Package net tells it of TCP connections, if it is in the context too.
	Trace *httptrace.ClientTrace

	answered *atomic.Bool // during a failover; see noteAnswer
}

// A Route is one way to reach an endpoint: an address and a transport. Protocol and ECH are set once it has connected.
type Route struct {
	Endpoint  *svcbresolve.Endpoint
	Addr      netip.Addr    // zero if a parent was handed the name
	Parent    *parent.Proxy // nil for a direct connection
	Transport Transports
	Protocol  string // the ALPN id, where we are the TLS client
	ECH       ECH
}

// Authority returns the address that was dialled, or the name that a parent was handed, with the port.
func (r Route) Authority() string {
	if r.Addr.IsValid() {
		return r.addrPort().String()
	}
	return hostname.Join(r.Endpoint.Target, r.Endpoint.Port)
}

func (r Route) addrPort() netip.AddrPort { return netip.AddrPortFrom(r.Addr, r.Endpoint.Port) }

// ECH says how Encrypted Client Hello went. It is empty if it was not offered.
type ECH string

// The outcomes.
const (
	ECHAccepted ECH = "accepted"
	ECHRetried  ECH = "retried"  // accepted with the server's new configs, so the record is stale
	ECHDisabled ECH = "disabled" // the server proved that it has switched ECH off
)

// A Conn is an open connection. It has either Stream or QUIC.
type Conn struct {
	Route
	Stream net.Conn
	QUIC   *quic.Conn
}

// TLS returns the state of the connection's TLS, or nil if it has none.
func (c *Conn) TLS() *tls.ConnectionState {
	if c.QUIC != nil {
		return new(c.QUIC.ConnectionState().TLS)
	}
	if secured, ok := c.Stream.(interface{ ConnectionState() tls.ConnectionState }); ok {
		return new(secured.ConnectionState())
	}
	return nil
}

// h3NoError is H3_NO_ERROR (RFC 9114 §8.1).
const h3NoError = 0x100

// Close closes the connection.
func (c *Conn) Close() {
	if c.QUIC != nil {
		c.QUIC.CloseWithError(h3NoError, "")
	} else {
		c.Stream.Close()
	}
}

// An Attempt records how one route fared in a race.
type Attempt struct {
	Route
	Start     time.Time
	Took      time.Duration
	Connected bool
	Won       bool  // it connected, and the connection was used
	Err       error // nil for the winner, and for those that were still trying when it won
}
