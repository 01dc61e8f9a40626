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

// Fetch gets an origin-svcb document over verified HTTPS. It tries the host's own address first, since the records in
// DNS may be the very thing that is broken. It follows no redirect: an origin speaks only for itself.
func (p *Prober) Fetch(ctx context.Context, origin svcbresolve.Origin, target string) (originsvcb.Document, error) {
	defer p.pool.CloseIdle()
	raw, reached, err := p.get(ctx, svcbresolve.Origin{Host: origin.Host, Port: origin.Port}, origin, target)
	if !reached {
		if again, reached, againErr := p.get(ctx, origin, origin, target); reached {
			raw, err = again, againErr
		}
	}
	if err != nil {
		return originsvcb.Document{}, fmt.Errorf("%w: %w", errNotServed, err)
	}
	return originsvcb.Parse(raw)
}

func (p *Prober) get(ctx context.Context, lookup, origin svcbresolve.Origin, target string) (raw []byte, reached bool, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*p.timeout, fmt.Errorf("no complete answer within %v", 2*p.timeout))
	defer cancel()
	plan, err := p.Resolver.Resolve(ctx, lookup)
	if err != nil {
		return nil, false, err
	}
	if lookup.Scheme != "" && len(plan.Endpoints) == 1 {
		return nil, false, errors.New("there is no record to try")
	}
	resp, err := p.pool.RoundTrip(ctx, &upstream.Request{
		Request: message.Request{
			Method: http.MethodGet, Target: target, Host: origin.Authority(), Length: message.Unknown,
			Header: http.Header{"Accept": {"application/json"}, "Cache-Control": {"no-cache"}, "User-Agent": {"svcbproxy"}},
		},
		Dial: dial.Request{Plan: plan, Guard: p.guard}, Secure: true, Inform: func(int, http.Header) {},
	})
	if err != nil {
		return nil, false, err
	}
	defer resp.Close()
	if resp.Status != http.StatusOK || resp.Body == nil {
		return nil, true, fmt.Errorf("the answer is %d %s, where 200 with content is needed (redirects are not followed)", resp.Status, http.StatusText(resp.Status))
	}
	if raw, err = io.ReadAll(io.LimitReader(resp.Body, originsvcb.MaxSize+1)); err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	} else if len(raw) > originsvcb.MaxSize {
		err = fmt.Errorf("it is larger than %d bytes", originsvcb.MaxSize)
	}
	return raw, true, err
}
