// Package core is the request path that every way in shares:
//
//	admit (who asks, and may they?) -> resolve -> dial -> tunnel, forward or UDP -> one journal entry
//
// It knows no listener and no wire format. A way in makes a [Request], and passes it to one of the [Engine]'s four
// services, with a small interface through which the service answers the client.
//
// The services share one contract. An error means that the client has been told nothing: the way in passes it to
// [Request.Refuse] and reports the result in its own protocol. After any other return, the service has closed the
// request's journal entry, or has left that to the relay.
package core

import (
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

// Name is what the proxy calls itself in Proxy-Status and in its own responses.
const Name = "svcbproxy"

const (
	httpPort  = 80
	httpsPort = 443
)

// Config is what an Engine is made of.
type Config struct {
	Gate     *access.Gate
	Rules    Rules
	Outbound *outbound.Stack
	Relay    *relay.Relay
	Journal  *journal.Journal
	Revoker  *Revoker

	Pseudonym    string // in Via; unique, so that a loop can be told from a chain of these proxies
	Interception Interception
	Revocation   Revocation
	Schemes      map[uint16]string // tunnels to these ports use SVCB records of the scheme

	AttemptDelay     time.Duration
	HandshakeTimeout time.Duration
	IdleTimeout      time.Duration
}

// An Engine serves requests under one configuration. It never changes: a reload makes another, and each request stays
// with the one that it began on.
type Engine struct {
	Tunnels *Tunneler
	HTTP    *Forwarder
	UDP     *UDPForwarder
	DNS     *DNSForwarder

	gate       *access.Gate
	journal    *journal.Journal
	admission  *admission
	revoker    *Revoker
	revocation Revocation
}

// New gives each service the parts that it uses.
func New(cfg Config) *Engine {
	admission := &admission{
		Rules:     cfg.Rules,
		pseudonym: cfg.Pseudonym,
		unguarded: routing.Unguarded(cfg.Rules.Policy),
		resolver:  cfg.Outbound.Resolver,
		reporter:  newReporter(cfg),
	}
	joiner := joiner{relay: cfg.Relay, idleTimeout: cfg.IdleTimeout}
	records := &recordService{admission: admission, intercepted: cfg.Interception.Hosts, schemes: cfg.Schemes, referrals: newReferrals()}
	return &Engine{
		Tunnels: &Tunneler{
			admission:        admission,
			records:          records,
			dialer:           cfg.Outbound.Dialer,
			pool:             cfg.Outbound.Pool,
			joiner:           joiner,
			interception:     cfg.Interception,
			schemes:          cfg.Schemes,
			attemptDelay:     cfg.AttemptDelay,
			handshakeTimeout: cfg.HandshakeTimeout,
			idleTimeout:      cfg.IdleTimeout,
		},
		HTTP: &Forwarder{admission: admission, pool: cfg.Outbound.Pool, joiner: joiner, hop: newHop(cfg.Pseudonym)},
		UDP: &UDPForwarder{
			admission:   admission,
			records:     records,
			dialer:      cfg.Outbound.Dialer,
			schemes:     cfg.Schemes,
			idleTimeout: min(maxUDPIdle, cfg.IdleTimeout),
		},
		DNS:        &DNSForwarder{admission: admission, resolver: cfg.Outbound.Resolver},
		gate:       cfg.Gate,
		journal:    cfg.Journal,
		admission:  admission,
		revoker:    cfg.Revoker,
		revocation: cfg.Revocation,
	}
}
