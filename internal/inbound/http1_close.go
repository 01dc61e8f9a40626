package inbound

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
)

// This file has the ways in which an HTTP/1 connection ends: by the proxy's doing, and by the client's.

// An upload that has been refused is read and dropped while it moves, within these bounds.
const (
	maxDiscardPause = 30 * time.Second
	maxDiscardTime  = 10 * time.Minute
)

// prepareToClose sees to it that the client gets the last response. Input that meets a closed socket causes a reset, which
// destroys what is still on its way (RFC 9112 §9.6).
func (c *http1Client) prepareToClose() {
	uploading := !c.req.Consumed()
	if uploading {
		c.wire = nil // the upload may still be reading the buffers, so they cannot go back to the pool
	}
	patience := c.handler.settings().IdleTimeout
	if c.ctx.Err() != nil { // it has been waited for long enough
		patience = 0
	}
	unacked, _ := sock.Unacked(c.conn)
	switch {
	case c.needsReset():
		sock.AwaitAck(c.conn, patience)
		sock.Reset(c.conn)
	case uploading && c.ctx.Err() == nil:
		c.discardUpload()
	case uploading, unacked > 0, c.req.KeepAlive, c.req.Method == http.MethodConnect:
		sock.LingerWhileDraining(c.conn, patience)
	}
}

// needsReset reports whether a response was cut off in a way that only a reset shows. A clean end of the origin's is
// passed on as one, unless a part would then pass for the whole, or the probe's zero for the last chunk.
func (c *http1Client) needsReset() bool {
	originClosed := errors.Is(c.cutOff, io.ErrUnexpectedEOF)
	return c.cutOff != nil && (!originClosed || c.endsByClosing || c.probed)
}

// discardUpload reads until the client closes, since one that writes its whole request before it reads would otherwise
// meet a broken pipe and never see the response. A client that was not admitted gets only a moment.
func (c *http1Client) discardUpload() {
	if c.client.Refusal != nil {
		sock.Linger(c.conn)
		return
	}
	pause := min(maxDiscardPause, c.handler.settings().IdleTimeout)
	c.conn.SetDeadline(time.Now().Add(pause))
	sock.CloseWrite(c.conn)
	socket := sock.Raw(c.conn) // beneath TLS, which the upload may still be reading
	buffer := make([]byte, 32<<10)
	for end := time.Now().Add(maxDiscardTime); time.Now().Before(end); {
		if _, err := socket.Read(buffer); err != nil {
			return
		}
		socket.SetReadDeadline(time.Now().Add(pause))
	}
}

// progress implements watchedClient.
func (c *http1Client) progress() int64 { return sock.Progress(c.conn) }

// abort implements watchedClient.
func (c *http1Client) abort(cause error) {
	c.cancel(cause)
	c.conn.SetDeadline(time.Now().Add(refusalTimeout)) // time for a refusal, and an end to a blocked write
}

// presence implements watchedClient. A client that has closed its connection and one that has only closed its sending half
// (RFC 9112 §9.6) have both sent a FIN, so it takes a probe to tell them apart.
func (c *http1Client) presence(req *core.Request) presence {
	switch {
	case sock.Err(c.conn) != nil:
		return gone
	case !c.req.Consumed() || !c.sentEverything():
		return present
	case c.req.Body != nil && req.Delivering(): // it may have written everything and closed, which a probe would make a reset
		return present
	case c.probe():
		return present // the next look will tell
	}
	return halfClosed
}

// sentEverything reports whether the client's input ends with this request, which has been read.
func (c *http1Client) sentEverything() bool {
	if c.inputEnded || c.wire.MessageBuffered() {
		return c.inputEnded
	}
	deadline := time.Now().Add(time.Millisecond)
	if sock.Peek(c.conn) == sock.Quiet {
		if _, isSocket := sock.Unacked(c.conn); !isSocket { // a stream would not survive a deadline
			return false
		}
		deadline = sock.Past // TLS may have read its closing alert already
	}
	c.conn.SetReadDeadline(deadline)
	defer c.conn.SetReadDeadline(time.Time{})
	err := c.wire.AwaitMessage()
	c.inputEnded = err != nil && !errors.Is(err, os.ErrDeadlineExceeded)
	return c.inputEnded
}

// probe sends a byte of the response ahead, once, and reports whether it has. Bytes that are on their way already will do
// as well, and the write must not wait behind them.
func (c *http1Client) probe() bool {
	unacked, known := sock.Unacked(c.conn)
	if c.probed || !known || unacked > 0 {
		return false
	}
	c.probed = c.wire.Probe()
	return c.probed
}
