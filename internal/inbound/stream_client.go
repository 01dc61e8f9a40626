package inbound

import (
	"maps"
	"net/http"
	"strconv"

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
	cutOff     bool          // the response is incomplete, so the stream must be reset
}

// Inform implements core.HTTPClient.
func (c *streamClient) Inform(status int, header http.Header) {
	maps.Copy(c.w.Header(), header)
	c.w.WriteHeader(status)
	clear(c.w.Header())
}

// Respond implements core.HTTPClient.
func (c *streamClient) Respond(resp *message.Response) error {
	header := c.w.Header()
	header["Content-Type"], header["Date"] = nil, nil // which net/http would make up
	maps.Copy(header, resp.Header)
	if resp.Length != message.Unknown {
		header.Set("Content-Length", strconv.FormatInt(resp.Length, 10))
	}
	c.w.WriteHeader(resp.Status)
	if resp.Body == nil || !message.HasBody(c.r.Method, resp.Status) {
		return nil
	}
	if err := message.Copy(c.w, http.NewResponseController(c.w).Flush, resp.Body); err != nil {
		c.cutOff = true
		return err
	}
	for name, values := range resp.Body.Trailer() {
		if message.AllowedInTrailer(name) {
			header[http.TrailerPrefix+name] = values
		}
	}
	return nil
}

// Accept implements core.TunnelClient.
func (c *streamClient) Accept(nextHop string) (core.ClientConn, error) {
	c.tunnelDone = make(chan struct{})
	conn, err := connect.AcceptStream(c.w, c.r, connectedStatus(nextHop))
	return core.ClientConn{Conn: conn, Release: func() { close(c.tunnelDone) }}, err
}

// AcceptUDP implements core.UDPClient.
func (c *streamClient) AcceptUDP(nextHop string) (connect.Packets, error) {
	return connect.AcceptUDP(c.w, connectedStatus(nextHop))
}

func (c *streamClient) refuse(failure *fault.Error) {
	c.Respond(refusalResponse(failure)) //nolint:errcheck // A failure sets cutOff.
}
