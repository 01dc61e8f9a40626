package core

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/proxydns"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// An Origin is a scheme, a normalised host and a port. A tunnel's has no scheme.
type Origin = svcbresolve.Origin

// A Request is one tunnel, UDP flow, HTTP request or DNS query, whichever way it came in.
type Request struct {
	Client access.Client
	// Connection lasts as long as the client's connection, and tells it from every other.
	Connection context.Context
	// Via is the Via field, if the request came as HTTP.
	Via []string
	// Absolute says that the client wrote the host with a final dot, so that no search domain applies.
	Absolute bool
	// Tunnel is the State of the InnerHTTP that the request has come through, if any.
	Tunnel TunnelState
	Entry  *journal.Entry
	// OpenStatus is the status that tells the client of a tunnel or a flow that it is open.
	OpenStatus int

	// SVCB is set if the client of a tunnel or a flow asks for records. SVCBResponse is then set before the client is
	// answered, unless it is denied.
	SVCB         *proxydns.Request
	SVCBResponse *proxydns.Response

	// Carrier must be set for a request that is to be forwarded.
	Carrier Carrier

	gate     *access.Gate
	revoker  *Revoker
	content  content // of a tunnel, if it has been looked at
	journal  *journal.Journal
	exchange atomic.Pointer[exchange] // once a forwarded request is going out
}

// A Carrier is the client's side of forwarded requests.
type Carrier interface {
	// AbortRequest ends the request's context with the cause, and any wait for its client, unless the request is over.
	AbortRequest(req *Request, cause error)
}

// NewRequest opens the journal entry of a request that came on the given connection.
func (e *Engine) NewRequest(connection context.Context, client *access.Client, door journal.Door) *Request {
	entry := &journal.Entry{
		RequestID: journal.NewRequestID(),
		Start:     time.Now(),
		Door:      door,
		Client:    client.Addr,
		User:      e.gate.CertifiedName(client),
	}
	return &Request{
		Client:     *client,
		Connection: connection,
		Entry:      entry,
		OpenStatus: http.StatusOK,
		gate:       e.gate,
		revoker:    e.revoker,
		journal:    e.journal,
	}
}

// NeedsPassword reports whether the client has to give a password.
func (r *Request) NeedsPassword() bool { return r.gate.NeedsPassword(&r.Client) }

// Authenticate establishes who asks. Every service does that itself; it is for protocols that log in as a step apart.
func (r *Request) Authenticate() error {
	user, err := r.gate.Authenticate(&r.Client)
	if err != nil {
		return err
	}
	r.Entry.User = user
	return nil
}

// goLive shows the entry of a request that is connected, and returns its Grant.
func (r *Request) goLive(holder journal.Aborter) *Grant {
	r.journal.Publish(r.Entry, holder) // first, so that a reload which switches rechecking on finds one or the other
	return r.Grant(holder)
}

// Finish closes the request's entry, as a success if err is nil.
func (r *Request) Finish(err error) { r.journal.Close(r.Entry, err) }

// finishUnjoined closes the entry of a tunnel that failed or was left before the relay had it, though the client was to
// hear "connected". That stays its status, unless its destination was then denied or could not be reached.
func (r *Request) finishUnjoined(err error) {
	failure := fault.From(err, fault.Terminated)
	if failure.Kind == fault.Idle || !concernsDestination(failure) {
		r.Entry.Status = r.OpenStatus
		r.Entry.NoteParent()
	}
	r.journal.CloseRelayed(r.Entry, failure.Party(), failure)
}

// Refuse closes the request's entry as a failure, and returns what to tell the client.
func (r *Request) Refuse(err error) *fault.Error {
	failure := fault.From(err, fault.Internal)
	failure.RequestID = r.Entry.RequestID.String()
	r.Finish(failure)
	return failure
}
