package core

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxReferrals        = 16384
	maxReferredServices = 16               // of one answer
	referralGrace       = 30 * time.Second // past the TTL, which may be zero
)

// referrals are the endpoints that clients were lately told of.
//
// A client asks for the endpoint that it has chosen with a second CONNECT, which has no field to mark it. The target's own
// records must not divert that (RFC 9460 §3.2). Mostly a ClientHello for another name shows what it is. These are the other cases.
type referrals struct {
	used     atomic.Bool // until a client asks for records, nobody takes the cache's lock
	expiries *lru.Cache[referral, time.Time]
}

func newReferrals() *referrals {
	return &referrals{expiries: lru.New[referral, time.Time](maxReferrals)}
}

// A referral is a second CONNECT that a client may send.
type referral struct {
	client netip.Addr
	user   string
	host   string
	port   uint16
	payload
}

// A payload is what the proxy can see of a connection's content.
type payload struct {
	kind      payloadKind
	echConfig uint8 // the id, for echHello
}

type payloadKind uint8

const (
	datagrams    payloadKind = iota // a UDP flow, which is not looked into
	schemeStream                    // a tunnel to a port with a scheme of its own, which is not either
	plainHello                      // a ClientHello for the host
	echHello                        // one in which the host is the public name. The config's id tells it from GREASE.
)

func (p *permit) referralTo(host string, port uint16, content payload) referral {
	return referral{client: p.asked.Client, user: p.asked.User, host: host, port: port, payload: content}
}

// add notes the endpoints that the permit's client is being told of.
func (r *referrals) add(p *permit, s *subject, found findings) {
	expires := time.Now().Add(time.Duration(found.ttl)*time.Second + referralGrace)
	note := func(host string, port uint16, content payload) {
		r.expiries.Put(p.referralTo(host, port, content), expires, 1)
		r.used.Store(true)
	}
	isHTTPS := p.request.SVCB.Type == dns.TypeHTTPS
	if found.alias != "" && !isHTTPS {
		note(found.alias, s.asked.Port, payload{kind: datagrams})
		note(found.alias, s.asked.Port, payload{kind: schemeStream})
	}
	for _, record := range found.services[:min(len(found.services), maxReferredServices)] {
		host, port := record.Target, record.Port(s.asked.Port)
		if !isHTTPS || slices.ContainsFunc(record.ALPN(), svcb.OverQUIC) {
			note(host, port, payload{kind: datagrams})
		}
		if !isHTTPS {
			note(host, port, payload{kind: schemeStream})
		}
		// On the origin's own port, such a hello is also that of every client that leaves the records to the proxy.
		if host == s.asked.Host && port != s.asked.Port {
			note(host, port, payload{kind: plainHello})
		}
		configs, _ := ech.Usable(record.Value(svcb.KeyECH))
		for _, config := range configs[:min(len(configs), maxReferredServices)] {
			if ech.PublicName(ech.List(config)) == host {
				note(host, port, payload{kind: echHello, echConfig: ech.ID(config)})
			}
		}
	}
}

// has reports whether the permit's request is for an endpoint that its client was told of.
func (r *referrals) has(p *permit, content payload) bool {
	door := p.request.Entry.Door
	if !r.used.Load() || door != journal.DoorConnect && door != journal.DoorConnectUDP {
		return false
	}
	expires, ok := r.expiries.Get(p.referralTo(p.asked.Host, p.asked.Port, content))
	return ok && time.Now().Before(expires)
}

// hasHello is has for a tunnel whose ClientHello names its host.
func (r *referrals) hasHello(p *permit, hello sniff.FirstBytes) bool {
	hidesName := hello.ECH && r.has(p, payload{kind: echHello, echConfig: hello.ECHConfig})
	return hidesName || r.has(p, payload{kind: plainHello})
}

// narrow keeps a referred request to the host and port that it names, unless those have no address.
func (r *referrals) narrow(p *permit, kind payloadKind, plan *svcbresolve.Result, filter endpointFilter) endpointFilter {
	if len(plan.Endpoints) == 1 || !r.has(p, payload{kind: kind}) {
		return filter
	}
	isAsked := func(e *svcbresolve.Endpoint) bool { return e.Target == p.asked.Host && e.Port == p.asked.Port }
	reachable := func(e svcbresolve.Endpoint) bool { return isAsked(&e) && (len(e.Addrs) > 0 || e.Pending) }
	if !slices.ContainsFunc(plan.Endpoints, reachable) && p.parent == nil {
		return filter
	}
	return func(e *svcbresolve.Endpoint) dial.Transports {
		if !isAsked(e) {
			return 0
		}
		return filter(e)
	}
}
