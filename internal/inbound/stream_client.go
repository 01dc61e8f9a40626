package inbound

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A streamClient answers one request of an HTTP/2 or HTTP/3 connection.
type streamClient struct {
	w          http.ResponseWriter
	r          *http.Request
	tunnelDone chan struct{} // closed when the tunnel, if one was accepted, has ended
	cancel     context.CancelCauseFunc
	request    *core.Request // if it is forwarded
	reply      connectReply  // if it is for a tunnel or a flow
	status     int           // of the final response, once it has begun
	cutOff     bool          // the response is incomplete, so the stream must be reset
}

// Inform implements core.HTTPClient.
func (c *streamClient) Inform(resp *message.Response) {
	c.addFields(resp.Header)
	c.w.WriteHeader(resp.Status)
	clear(c.w.Header())
}

func (c *streamClient) addFields(fields message.Header) {
	for field := range fields.ForStream() {
		c.w.Header().Add(field.Name, field.Value)
	}
}

// Respond implements core.HTTPClient.
func (c *streamClient) Respond(resp *message.Response) error {
	header := c.w.Header()
	header["Content-Type"] = nil // which net/http would make up
	c.addFields(resp.Header)
	if resp.Length != message.Unknown {
		header.Set("Content-Length", strconv.FormatInt(resp.Length, 10))
	}
	c.status = resp.Status
	c.w.WriteHeader(resp.Status)
	if resp.Body == nil || !message.HasBody(c.r.Method, resp.Status) {
		return nil
	}
	if err := message.Copy(streamSink{c.w}, resp.Body); err != nil {
		c.cutOff = true
		return err
	}
	for field := range resp.Body.Trailer().ForStream() {
		if field.AllowedInTrailer() {
			name := http.TrailerPrefix + http.CanonicalHeaderKey(field.Name)
			header[name] = append(header[name], field.Value)
		}
	}
	return nil
}

type streamSink struct{ http.ResponseWriter }

func (s streamSink) Flush() error { return http.NewResponseController(s.ResponseWriter).Flush() }

// AwaitUpload implements core.HTTPClient. net/http ends a response only together with its request, so a client that waits
// for the end of the response before it sends more has to be recognised by its silence.
func (c *streamClient) AwaitUpload(ctx context.Context, resp *message.Response, uploaded <-chan struct{}) {
	if resp.DeclinesBody() { // the end of the stream is what tells the client so
		return
	}
	if err := (streamSink{c.w}).Flush(); err != nil {
		return
	}
	var silence time.Duration
	switch {
	case resp.Status >= http.StatusMultipleChoices:
		silence = refusedStreamSilence
	case c.r.ContentLength == message.Unknown:
		silence = openStreamSilence
	}
	awaitUpload(ctx, c.request, uploaded, silence)
}

// progress implements watchedClient. Flow control keeps a stream's backlog small, so its writes show its progress.
func (c *streamClient) progress() int64 { return 0 }

// presence implements watchedClient. The stream's context tells when the client leaves.
func (c *streamClient) presence(*core.Request) presence { return present }

// abort implements watchedClient.
func (c *streamClient) abort(cause error) {
	c.cancel(cause)
	http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(refusalTimeout))
}

// Accept implements core.TunnelClient.
func (c *streamClient) Accept(nextHop string) (core.ClientConn, error) {
	c.tunnelDone = make(chan struct{})
	c.addFields(c.reply.fields())
	conn, err := connect.AcceptStream(c.w, c.r, c.reply.status(nextHop))
	return core.ClientConn{Conn: conn, Release: func() { close(c.tunnelDone) }}, err
}

// AcceptUDP implements core.UDPClient.
func (c *streamClient) AcceptUDP(nextHop string) (connect.Packets, error) {
	c.addFields(c.reply.fields())
	return connect.AcceptUDP(c.w, c.reply.status(nextHop))
}

func (c *streamClient) refuse(failure *fault.Error) {
	c.Respond(c.reply.refusal(failure)) //nolint:errcheck // A failure sets cutOff.
}
