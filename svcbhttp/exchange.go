package svcbhttp

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

var errCanceled = errors.New("svcbhttp: request canceled")

// An exchange is one call of RoundTrip, until its response has been read or closed. It never writes to req.
type exchange struct {
	req    *http.Request
	trace  *httptrace.ClientTrace // never nil
	ctx    context.Context
	cancel context.CancelCauseFunc

	origin    svcbresolve.Origin
	out       upstream.Request
	upload    *upload // of the latest try; nil if the request has no body
	wantsGzip bool    // on its own account, so it decodes the response
}

func newExchange(req *http.Request) *exchange {
	x := &exchange{req: req, trace: httptrace.ContextClientTrace(req.Context())}
	if x.trace == nil {
		x.trace = new(httptrace.ClientTrace)
	}
	x.ctx, x.cancel = context.WithCancelCause(req.Context())
	if hasBody(req) {
		x.upload = newUpload(x, req.Body)
	}
	if canceled := req.Cancel; canceled != nil { //nolint:staticcheck // It is deprecated, but http.Client.Timeout sets it.
		go x.watch(canceled)
	}
	return x
}

func (x *exchange) watch(canceled <-chan struct{}) {
	select {
	case <-canceled:
		x.cancel(errCanceled)
	case <-x.ctx.Done():
	}
}

// end stops whatever still goes on, and closes the request's body.
func (x *exchange) end(cause error) {
	x.cancel(cause)
	if x.upload != nil {
		x.upload.close()
	}
}

// run leaves it to the caller to end the exchange after an error.
func (x *exchange) run(t *Transport) (*http.Response, error) {
	if err := x.prepare(t); err != nil {
		return nil, invalid(x.origin, err)
	}
	if x.ctx.Err() != nil {
		return nil, context.Cause(x.ctx)
	}
	if x.trace.GetConn != nil {
		x.trace.GetConn(hostname.Join(x.origin.Host, x.origin.Port))
	}
	in, err := x.send(t)
	if err != nil {
		return nil, x.explain(err)
	}
	if err := x.accept(in); err != nil {
		in.Close()
		return nil, x.explain(err)
	}
	return x.newResponse(in), nil
}

// prepare fills in the request that goes out.
func (x *exchange) prepare(t *Transport) (err error) {
	if x.origin, err = originOf(x.req.URL); err != nil {
		return err
	}
	out := &x.out
	if out.Request, err = newMessage(x.req); err != nil {
		return err
	}
	out.Switch = asksToSwitch(out.Header)
	out.Last = out.Header.HasToken("Connection", "close")
	out.Inform = x.inform
	x.wantsGzip = !t.DisableCompression && mayAskForGzip(&out.Request)
	if x.wantsGzip {
		out.Header.Set("Accept-Encoding", "gzip")
	}
	x.prepareBody()
	return nil
}

func (x *exchange) prepareBody() {
	out := &x.out
	mayBeEmpty := lengthOf(x.req) == message.Unknown && len(x.req.TransferEncoding)+len(x.req.Trailer) == 0
	if x.upload == nil || mayBeEmpty && usuallyLacksBody(out.Method) && x.upload.isEmpty() {
		out.Length = lengthWithoutBody(out.Method)
		return
	}
	out.Length, out.Body = lengthOf(x.req), x.upload
	if x.req.GetBody != nil {
		out.GetBody = x.getBody
	}
}

// getBody replaces the body for another try.
func (x *exchange) getBody() (message.Body, error) {
	x.upload.close()
	source, err := x.req.GetBody()
	if err != nil {
		return nil, err
	}
	x.upload = newUpload(x, source)
	return x.upload, nil
}

func (x *exchange) send(t *Transport) (*upstream.Response, error) {
	direct, release, err := t.wayOut()
	if err != nil {
		return nil, err
	}
	defer release()
	lookup := x.origin
	lookup.Host = hostname.ForLookup(lookup.Host, hostname.IsAbsolute(x.req.URL.Host))
	return direct.RoundTrip(x.ctx, lookup, &x.out)
}

// inform takes an interim response.
func (x *exchange) inform(resp *message.Response) {
	isContinue := resp.Status == http.StatusContinue
	if isContinue && x.trace.Got100Continue != nil {
		x.trace.Got100Continue()
	}
	if isContinue && x.upload != nil {
		x.upload.decide(true)
	}
	if x.trace.Got1xxResponse == nil {
		return
	}
	if err := x.trace.Got1xxResponse(resp.Status, textproto.MIMEHeader(resp.Header.ToHTTP())); err != nil {
		x.cancel(err)
	}
}

// accept takes the head of the final response, or says why that cannot go to the caller.
func (x *exchange) accept(in *upstream.Response) error {
	if x.out.Body != nil {
		x.upload.decide(in.Status < http.StatusMultipleChoices)
		x.upload.closeAfter(in.UploadEnded())
	}
	switch {
	case in.Switched != nil:
		err := in.AwaitBodySent(x.ctx)
		if err != nil {
			in.Switched.Close()
		}
		return err
	case in.Codings != "":
		return fault.BadResponse.Errorf("unsupported transfer encoding %q", in.Codings)
	}
	return context.Cause(x.ctx) // a response to a body that has failed is no success
}

func (x *exchange) explain(err error) error {
	if connected := x.out.Route.Endpoint != nil; connected {
		return newError(x.ctx, x.origin, "", err)
	}
	return newError(x.ctx, x.origin, "tcp", err)
}
