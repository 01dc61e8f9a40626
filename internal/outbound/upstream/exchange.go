package upstream

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// discardTime is how long the rest of a body is read after the origin has answered and stopped taking it.
const discardTime = 30 * time.Second

// A transport is one connection that speaks one version of HTTP.
type transport interface {
	// Reserve claims room for a request, and for a body of that length. Open or Unreserve must follow a success.
	Reserve(bodyLength int64) bool
	Unreserve(bodyLength int64)
	// Usable reports whether the connection may take another request.
	Usable() bool
	Close() error
	// open sends a request's head. The exchange ends when ctx does.
	open(ctx context.Context, req *Request, reused bool) (stream, error)
}

// A stream is one request and its responses on a transport. The two directions are independent.
type stream interface {
	SendBody(message.Body) error
	// ReadResponse returns the next head, interim or final.
	ReadResponse() (*message.Response, error)
	Close()
}

// A Response is an origin's answer. It must be closed, and its fields must not be used after that.
type Response struct {
	message.Response
	Reused bool
	// Switched is the connection after a 101, which then belongs to the caller, and Early is what was read from it.
	Switched net.Conn
	Early    []byte

	req      *Request
	conn     *conn
	stream   stream
	upload   *upload // nil if the request has no body
	informed bool    // an interim response came
}

// exchange sends the request, and waits for the head of its final response.
func (r *Response) exchange(ctx context.Context) (err error) {
	req := r.req
	var body *replayReader
	if req.content != nil {
		body = req.content.newReader()
		req.Body = body
	}
	if r.stream, err = r.conn.open(ctx, req, r.Reused); err != nil {
		return err
	}
	req.traceWroteHead(r.conn)
	if body != nil {
		r.upload = req.startUpload(r.stream, body)
	} else {
		req.traceWroteRequest(nil)
	}
	final, err := r.readFinal()
	r.upload.noteOutcome(err == nil)
	if err != nil {
		return err
	}
	r.Response = *final
	r.AwaitsBody = r.originReadsOn() && !r.mayNeverGetBody()
	if r.Status == http.StatusSwitchingProtocols {
		return r.takeConnection()
	}
	return nil
}

// readFinal passes on the interim responses, of which there may be any number (RFC 9110 §15.2).
func (r *Response) readFinal() (*message.Response, error) {
	if r.conn.multiplexed() && r.req.expectsContinue() && r.req.Inform != nil && !r.req.OwnPool {
		stop := r.req.awaitContinue(strings.TrimPrefix(r.conn.Protocol, "h"))
		defer stop()
	}
	for {
		resp, err := r.stream.ReadResponse()
		if err != nil {
			return nil, err
		}
		if r.conn.multiplexed() && !r.informed {
			r.req.traceFirstByte()
		}
		if resp.Status == http.StatusSwitchingProtocols || resp.Status >= http.StatusOK {
			return resp, nil
		}
		r.informed = true
		r.req.inform(resp)
	}
}

// uploadMayGoOn reports whether the request's body can outlast the response. The end of a gRPC response ends its call.
func (r *Response) uploadMayGoOn() bool { return r.upload != nil && !r.conn.key.grpc }

// originReadsOn reports whether the origin can be counted on to want the request's body. It cannot if it refuses the
// request and closes (RFC 9112 §9.5).
func (r *Response) originReadsOn() bool {
	http1, isHTTP1 := r.stream.(http1Stream)
	return r.uploadMayGoOn() && (r.Status < http.StatusMultipleChoices || isHTTP1 && http1.response.KeepAlive)
}

// mayNeverGetBody reports whether the client is still waiting for leave to send its body. Some clients then go on to their
// next request, which would pass for the body. A login needs its connection, and its clients do not do that.
func (r *Response) mayNeverGetBody() bool {
	waiting := r.req.expectsContinue() && !r.req.interims.continued && !r.req.content.begun()
	return waiting && !r.req.needs.login
}

// takeConnection takes an HTTP/1 connection out of the pool after a 101.
func (r *Response) takeConnection() error {
	http1, isHTTP1 := r.stream.(http1Stream)
	if !isHTTP1 || !r.req.Switch {
		return fmt.Errorf("%w: the origin switched protocols unasked", message.ErrMalformed)
	}
	r.Switched, r.Early = http1.detach()
	return nil
}

// TLS returns the state of the response's connection, or nil if that is in clear text.
func (r *Response) TLS() *tls.ConnectionState { return r.conn.opened.TLS() }

// EndsConnection reports whether the origin closes an HTTP/1 connection after this response.
func (r *Response) EndsConnection() bool {
	http1, isHTTP1 := r.stream.(http1Stream)
	return isHTTP1 && !http1.response.KeepAlive
}

// Uploading returns a channel that is closed when the request's body has been sent, or never will be. It is nil if there
// is nothing to wait for. Close ends an upload that is still going on.
func (r *Response) Uploading() <-chan struct{} {
	if !r.uploadMayGoOn() {
		return nil
	}
	select {
	case <-r.upload.done:
		return nil
	default:
		return r.upload.done
	}
}

// UploadEnded returns a channel that is closed when no more of the request's body will be read. The request must have one.
func (r *Response) UploadEnded() <-chan struct{} { return r.upload.done }

// AwaitBodySent returns when the request's body, if any, has been sent, or else why it was not.
func (r *Response) AwaitBodySent(ctx context.Context) error {
	if r.upload == nil {
		return context.Cause(ctx)
	}
	select {
	case <-r.upload.done:
		return r.req.blame(ctx, r.upload.err)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close ends the exchange, and gives its connection back to the pool.
func (r *Response) Close() {
	if r.upload != nil {
		r.upload.body.withdraw()
	}
	if r.stream != nil {
		r.stream.Close()
	}
	kept := r.conn.pool.release(r.conn)
	if kept && !r.conn.multiplexed() {
		r.req.tracePutIdle()
	}
}

// An upload is the goroutine that sends a request's body, so that an early answer is seen. It ends when the body does, or
// with the first read that returns after the Response was closed.
type upload struct {
	body     *replayReader
	answered chan bool // gets one value: whether a final response came
	done     chan struct{}
	err      error // once done
}

func (req *Request) startUpload(stream stream, body *replayReader) *upload {
	u := &upload{body: body, answered: make(chan bool, 1), done: make(chan struct{})}
	go func() {
		defer close(u.done)
		defer fault.Contain(func(err error) { u.err = err })
		u.err = stream.SendBody(body)
		req.bodySent.Store(true)
		req.traceWroteRequest(u.err)
		if message.IsWriteError(u.err) && !req.OwnPool && <-u.answered {
			discard(body)
		}
	}()
	return u
}

func (u *upload) noteOutcome(answered bool) {
	if u != nil {
		u.answered <- answered
	}
}

// discard reads the rest of a body, since a client that writes everything before it reads needs that to get its answer.
func discard(body io.Reader) {
	const step = 16 << 10
	for deadline := time.Now().Add(discardTime); time.Now().Before(deadline); {
		if _, err := io.CopyN(io.Discard, body, step); err != nil {
			return
		}
	}
}
