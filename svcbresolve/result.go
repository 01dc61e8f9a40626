package svcbresolve

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
)

// Errors that Resolve wraps.
var (
	// ErrNotFound means that DNS answered, and no endpoint has an address.
	ErrNotFound = errors.New("no such host")
	// ErrLookupFailed means that no endpoint has an address because DNS did not answer.
	ErrLookupFailed = errors.New("DNS look-up failed")
	// ErrProtectedLookupFailed means that the records could not be fetched over encrypted DNS. Connecting without them
	// would let an attacker strip what they offer (§3.1).
	ErrProtectedLookupFailed = errors.New("protected DNS look-up failed")
)

// A Result is the outcome of a resolution. It is shared with the cache and with other callers: do not change it.
type Result struct {
	// Origin is what the endpoints serve. It is the https form of an http origin that was upgraded.
	Origin Origin `json:"origin"`
	// Upgrade is set when the records say that http requests belong on https (§9.5).
	Upgrade bool `json:"upgrade"`
	// RequireECH is set when every usable record offers ECH. A client that speaks ECH must then use only endpoints
	// of KindService (RFC 9848 §5.1).
	RequireECH bool `json:"require_ech"`
	// Endpoints are in dialling order. The last is always the origin itself.
	Endpoints []Endpoint `json:"endpoints"`
	Trace     []Step     `json:"trace"`

	unfinished *resolution // the resolution that Next continues; nil once every look-up has ended
}

// A Kind says where an endpoint comes from.
type Kind string

// The kinds, in the order in which they are tried (§3).
const (
	KindService Kind = "service" // a ServiceMode record
	KindAlias   Kind = "alias"   // the last alias target, with the origin's port
	KindOrigin  Kind = "origin"  // the origin's own host and port
)

// An Endpoint is one place that serves the origin.
type Endpoint struct {
	Kind     Kind   `json:"kind"`
	Priority uint16 `json:"priority,omitempty"`
	Target   string `json:"target"`
	Port     uint16 `json:"port"`
	// ALPN is the record's ALPN set, with the scheme's default (§7.1). It is empty for an endpoint without a record.
	ALPN []string `json:"alpn,omitempty"`
	// ECH is an ECHConfigList, cut down to the configs that crypto/tls can use.
	ECH []byte `json:"ech,omitempty"`
	// ECHMandatory is set when a client that cannot use ECH must skip the endpoint.
	ECHMandatory bool `json:"ech_mandatory,omitempty"`
	// Addrs are the addresses to dial, with the families alternating and IPv6 first.
	Addrs []netip.Addr `json:"addrs"`
	// Hints are the record's address hints, and FromHints says that Addrs holds them because the target has no
	// addresses, or none yet (§7.3).
	Hints     []netip.Addr `json:"hints,omitempty"`
	FromHints bool         `json:"from_hints,omitempty"`
	// Via lists the names that lead from the origin's host to the addresses: CNAMEs, aliases and the target.
	Via []string `json:"via,omitempty"`
	// Pending is set while more addresses may come. See [Result.Next].
	Pending bool `json:"pending,omitempty"`

	unusableECH bool         // the record has ech, but no config in it can be used
	cnames      *cnameChains // set by ResolveForClient
}

// A Step is one line of the reasoning behind a Result.
type Step struct {
	Action Action `json:"action"`
	Name   string `json:"name"`
	Type   string `json:"type,omitempty"`
	Data   string `json:"data,omitempty"`   // the record or the answer
	Reason string `json:"reason,omitempty"` // why, or for a query where the answer came from
	// Fault is set when the zone is wrong or a query failed. A valid record that this client cannot use is no fault.
	Fault bool `json:"fault,omitempty"`
	// Authentic is set on a query whose answer had the AD bit: the DNS server says that it validated it.
	Authentic bool `json:"authentic,omitempty"`
}

// An Action is what a step did.
type Action string

// The actions.
const (
	ActionQuery Action = "query"
	ActionCNAME Action = "cname"
	ActionAlias Action = "alias"
	ActionKeep  Action = "keep"
	ActionSkip  Action = "skip"
	ActionNote  Action = "note"
)

// Complete reports whether every address look-up has ended. Resolve does not wait for a slow address family, or for
// the addresses of an endpoint that will probably not be needed.
func (r *Result) Complete() bool { return r.unfinished == nil }

// Next waits for another look-up to end, and returns the result with its addresses added. It returns r itself if that
// is complete or ctx ends first.
func (r *Result) Next(ctx context.Context) *Result {
	if r.Complete() {
		return r
	}
	continued := r.unfinished.clone()
	select {
	case <-continued.wake:
	case <-timerFor(continued.nextStaleAt()):
	case <-ctx.Done():
		return r
	}
	next := continued.runPass((*pass).findEndpoints).result
	if len(next.Endpoints) == 0 {
		// The search has taken another turn since the result was made. Keep the endpoints that it had found.
		final := *r
		final.unfinished = nil
		return &final
	}
	return next.shuffled()
}

// Wait calls Next until the result is complete or ctx ends.
func (r *Result) Wait(ctx context.Context) *Result {
	for !r.Complete() && ctx.Err() == nil {
		r = r.Next(ctx)
	}
	return r
}

// shuffled returns the result with the endpoints of each priority in a new order (§2.4.1). r is shared, so it is copied
// first, but only if there is something to shuffle.
func (r *Result) shuffled() *Result {
	out := r
	for start := 0; start < len(r.Endpoints); {
		end := endOfPriority(r.Endpoints, start)
		if end-start > 1 {
			if out == r {
				out = new(*r)
				out.Endpoints = slices.Clone(r.Endpoints)
			}
			tied := out.Endpoints[start:end]
			rand.Shuffle(len(tied), func(i, j int) { tied[i], tied[j] = tied[j], tied[i] })
			demoteUnusableECH(tied)
		}
		start = end
	}
	return out
}

// demoteUnusableECH moves the endpoints with an unusable ECH key to the end, if another has a usable one. Otherwise a
// zone that offers ECH everywhere would lose it on some connections by chance.
func demoteUnusableECH(tied []Endpoint) {
	if !slices.ContainsFunc(tied, func(e Endpoint) bool { return e.ECH != nil }) {
		return
	}
	slices.SortStableFunc(tied, func(a, b Endpoint) int {
		switch {
		case a.unusableECH == b.unusableECH:
			return 0
		case a.unusableECH:
			return 1
		}
		return -1
	})
}

// endOfPriority returns the index of the first endpoint that ranks below endpoints[start], or len(endpoints). Only
// services can share a rank.
func endOfPriority(endpoints []Endpoint, start int) int {
	end := start + 1
	if endpoints[start].Kind != KindService {
		return end
	}
	for end < len(endpoints) && endpoints[end].Priority == endpoints[start].Priority {
		end++
	}
	return end
}

// size estimates the memory that the result uses, in bytes.
func (r *Result) size() int {
	const perResult, perEndpoint, perStep, perItem = 320, 216, 96, 32
	size := perResult
	for _, e := range r.Endpoints {
		size += perEndpoint + len(e.ECH) + perItem*(len(e.Addrs)+len(e.Hints)+len(e.Via)+len(e.ALPN))
	}
	for _, step := range r.Trace {
		size += perStep + len(step.Name) + len(step.Data) + len(step.Reason)
	}
	return size
}
