// Package journal is the one record of each connection or request. The log, the metrics and the page all read it.
package journal

import (
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Door is the inbound protocol by which a request came in. The log and the metrics use the word too.
type Door string

// The doors.
const (
	DoorHTTP       Door = "http"
	DoorConnect    Door = "connect"
	DoorSOCKS5     Door = "socks5"
	DoorSOCKS4     Door = "socks4"
	DoorSOCKSUDP   Door = "socks5-udp"
	DoorConnectUDP Door = "connect-udp"
	DoorIntercept  Door = "intercept"
	DoorDNS        Door = "dns"

	DoorTransparent Door = "transparent"
)

// An Entry is the record of one tunnel, UDP flow or HTTP request. The goroutine that serves the request fills it in,
// and may then publish it. Between Publish and Close only Sent and Received may change, and
// ServerName, which nobody may read meanwhile.
type Entry struct {
	RequestID RequestID

	Start  time.Time
	Door   Door
	Client netip.AddrPort
	User   string
	Origin svcbresolve.Origin // as asked for; a tunnel's has no scheme
	Method string
	Path   string // without the query

	ServerName string  // in the client's TLS handshake
	RecordsOf  string  // the host and port whose records the client asked for, if it named others than its origin's
	Fields     *Fields // nil unless a sink needs them

	Rule      string // that allowed or denied it
	WouldDeny string // the report-only rule that matched it
	Plan      *svcbresolve.Result
	Attempts  []dial.Attempt
	Route     dial.Route // its Endpoint is nil unless a connection was made
	Parent    string     // that was used, or else the one that failed last
	Reused    bool
	EndedBy   fault.Party // set at the close of a tunnel or a flow
	Upgrade   string      // "redirect" or "originate", if it was upgraded
	Status    int         // in HTTP's terms, whatever the door; Close sets it if nothing else has

	RoutedTo string // the host and port of a route's target, if the origin has a route

	NotIntercepted string // why a tunnel to an intercepted host passed through

	Sent     atomic.Int64 // bytes from the client
	Received atomic.Int64 // bytes to the client
	Duration time.Duration
	Err      *fault.Error

	opened   bool // Journal.Open has had it
	id       uint64
	holder   Aborter // while it is live
	previous *Entry  // in the history's list of live entries
	next     *Entry
}

// ID returns the number by which the live page knows a published or closed entry. It is zero if no history is kept.
func (e *Entry) ID() uint64 { return e.id }

// Opened reports whether a closed entry is that of a tunnel or a flow that was relayed.
func (e *Entry) Opened() bool { return e.opened }

// Holder returns what can end a live entry. It may be called only during a visit of Each, and its result used afterwards.
func (e *Entry) Holder() Aborter { return e.holder }

// An Aborter is whatever serves a request at the moment, such as the relay.
type Aborter interface {
	// Abort ends the request with the cause, unless it is over. Any goroutine may call it, and it does not block.
	Abort(cause error)
}

// AbortFunc makes an Aborter of a function.
type AbortFunc func(cause error)

// Abort calls f.
func (f AbortFunc) Abort(cause error) { f(cause) }

// NoteParent sets Parent from the route, or if no connection was made, from the last attempt.
func (e *Entry) NoteParent() {
	route := e.Route
	if route.Endpoint == nil && len(e.Attempts) > 0 {
		route = e.Attempts[len(e.Attempts)-1].Route
	}
	if route.Parent != nil {
		e.Parent = route.Parent.String()
	}
}

// OriginText returns what was asked for, or nothing if the request did not get that far.
func (e *Entry) OriginText() string {
	if e.Origin.Host == "" {
		return ""
	}
	return e.Origin.String()
}

// DecidingRule returns the rule that denied the request, or else the one that allowed it.
func (e *Entry) DecidingRule() string {
	if e.Err != nil && e.Err.Rule != "" {
		return e.Err.Rule
	}
	return e.Rule
}

// Outcome is "ok", or the reason of the error.
func (e *Entry) Outcome() string {
	if e.Err != nil {
		return e.Err.Reason
	}
	return "ok"
}

// Failed reports whether something went wrong. It has not if the client chose to leave or cancel, or if the proxy closed a tunnel
// that was no longer used.
func (e *Entry) Failed() bool {
	if e.Err == nil {
		return false
	}
	unusedTunnel := e.Err.Kind == fault.Idle && e.EndedBy == fault.Proxy
	clientsChoice := e.Err.Kind == fault.ClientGone || e.Err.Kind == fault.Cancelled
	return !clientsChoice && !unusedTunnel
}

// IsRefusal reports whether an outcome means that the proxy turned the request away, as opposed to trying and failing.
func IsRefusal(outcome string) bool {
	switch outcome {
	case fault.Denied.Reason, fault.AddressDenied.Reason, fault.Unauthenticated.Reason, fault.RateLimited.Reason,
		fault.Overloaded.Reason, fault.Loop.Reason, fault.Misdirected.Reason:
		return true
	}
	return false
}

// SVCB names what the records did for the connection: the kind of endpoint that it reached, or "none".
func (e *Entry) SVCB() string {
	if e.Route.Endpoint == nil || e.Route.Endpoint.Kind == svcbresolve.KindOrigin {
		return "none"
	}
	return string(e.Route.Endpoint.Kind)
}

// Protocol is what was spoken to the destination, as far as the proxy knows.
func (e *Entry) Protocol() string {
	if e.Route.Protocol == "" && e.Route.Endpoint != nil {
		return e.Route.Transport.String()
	}
	return e.Route.Protocol
}

// A Sink receives each entry when it is closed. It must not block.
type Sink interface{ Record(*Entry) }

// An OpenSink is a Sink that also receives the entry of each tunnel or flow, just before that begins to carry bytes.
type OpenSink interface{ RecordOpen(*Entry) }

// A Journal hands entries to its sinks, and keeps the recent ones.
type Journal struct {
	sinks     []Sink
	openSinks []OpenSink
	demanding []DemandingSink
	history
}

// New returns a journal that keeps up to keep closed entries. With zero it keeps no live ones either.
func New(keep int, sinks ...Sink) *Journal {
	j := &Journal{sinks: sinks, history: history{recent: make([]*Entry, keep)}}
	for _, sink := range sinks {
		if open, ok := sink.(OpenSink); ok {
			j.openSinks = append(j.openSinks, open)
		}
		if demanding, ok := sink.(DemandingSink); ok {
			j.demanding = append(j.demanding, demanding)
		}
	}
	return j
}

// Open tells the sinks of a tunnel or a flow that is about to be relayed.
func (j *Journal) Open(e *Entry) {
	e.opened = true
	for _, sink := range j.openSinks {
		sink.RecordOpen(e)
	}
}

// Close ends an entry. An error of no known kind counts as a connection that was cut.
func (j *Journal) Close(e *Entry, err error) { j.CloseRelayed(e, fault.Nobody, err) }

// CloseRelayed is Close for a tunnel or a flow that was open.
func (j *Journal) CloseRelayed(e *Entry, endedBy fault.Party, err error) {
	failure := fault.From(err, fault.Terminated)
	if e.Status == 0 { // so it has not been published
		e.Status = statusOf(failure)
		e.NoteParent()
	}
	j.markClosed(e, time.Since(e.Start), endedBy, failure)
	for _, sink := range j.sinks {
		sink.Record(e)
	}
}

func statusOf(failure *fault.Error) int {
	if failure == nil {
		return http.StatusOK
	}
	return failure.Status
}
