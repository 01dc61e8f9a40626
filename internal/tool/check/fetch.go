package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// WellKnownPath is where an origin describes its records.
const WellKnownPath = "/.well-known/origin-svcb"

// errNotServed wraps the errors of Fetch that mean there is no document, as opposed to a bad one.
var errNotServed = errors.New("cannot fetch the document")

// Fetch gets the origin-svcb document at a request target, over verified HTTPS. It follows no redirect, since only the
// origin itself may say what its records are.
func (p *Prober) Fetch(ctx context.Context, origin svcbresolve.Origin, target string) (originsvcb.Document, error) {
	defer p.pool.CloseIdle()
	// The host's own address comes first, since the HTTPS records may be the very thing that is broken. An origin
	// without a scheme resolves to addresses only.
	addressOnly := svcbresolve.Origin{Host: origin.Host, Port: origin.Port}
	body, responded, err := p.get(ctx, addressOnly, origin, target)
	if !responded {
		retryBody, retryResponded, retryErr := p.get(ctx, origin, origin, target)
		if retryResponded {
			body, err = retryBody, retryErr
		}
	}
	if err != nil {
		return originsvcb.Document{}, fmt.Errorf("%w: %w", errNotServed, err)
	}
	return originsvcb.Parse(body)
}

// get requests a target of the origin from the endpoints that lookup resolves to. It also reports whether a server
// responded at all.
func (p *Prober) get(ctx context.Context, lookup, origin svcbresolve.Origin, target string) (body []byte, responded bool, err error) {
	timeout := 2 * p.timeout // to connect, and as much again for the response
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no complete answer within %v", timeout))
	defer cancel()
	plan, err := p.resolve(ctx, lookup)
	if err != nil {
		return nil, false, err
	}
	askedForRecords := lookup.Scheme != ""
	if askedForRecords && len(plan.Endpoints) == 1 {
		return nil, false, errors.New("there is no record to try")
	}
	req := &upstream.Request{
		Request:  message.Request{Method: http.MethodGet, Target: target, Host: origin.Authority(), Length: message.Unknown},
		Dial:     dial.Request{Plan: plan, Guard: p.guard},
		Resolver: p.Resolver,
		Secure:   true,
	}
	req.Header.Add("User-Agent", "svcbproxy")
	req.Header.Add("Accept", "application/json")
	req.Header.Add("Cache-Control", "no-cache")
	resp, err := p.pool.RoundTrip(ctx, req)
	if err != nil {
		return nil, false, err
	}
	defer resp.Close()
	if resp.Status != http.StatusOK || resp.Body == nil {
		return nil, true, fmt.Errorf("the answer is %d %s, where 200 with content is needed (redirects are not followed)",
			resp.Status, http.StatusText(resp.Status))
	}
	body, err = readDocument(ctx, resp.Body)
	return body, true, err
}

// readDocument reads a response body, up to the size that a document may have.
func readDocument(ctx context.Context, r io.Reader) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r, originsvcb.MaxSize+1))
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case len(body) > originsvcb.MaxSize:
		return nil, fmt.Errorf("it is larger than %d bytes", originsvcb.MaxSize)
	}
	return body, err
}
