package inbound

import (
	"io"
	"strings"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/internal/wire/proxydns"
)

// newConnectCall is newHTTPCall for CONNECT and CONNECT-UDP. It readies the reply for a client that asks for records.
func (h *Handler) newConnectCall(p *peer, door journal.Door, msg *message.Request, reply *connectReply) call {
	c := h.newHTTPCall(p, door, msg)
	c.SVCB = proxydns.ParseRequest(msg.Header)
	if c.SVCB != nil {
		reply.asker = c.Request
	}
	return c
}

// A connectReply is what the answers to CONNECT and CONNECT-UDP have in common in every version of HTTP.
type connectReply struct {
	asker *core.Request // nil unless it asks for records
}

func (r connectReply) records() *proxydns.Response {
	if r.asker == nil {
		return nil
	}
	return r.asker.SVCBResponse
}

// fields returns the Proxy-DNS-SVCB fields, if there are any.
func (r connectReply) fields() message.Header {
	if records := r.records(); records != nil {
		return records.Header()
	}
	return nil
}

// status is the Proxy-Status of an open tunnel.
func (r connectReply) status(nextHop string) connect.Status {
	if records := r.records(); records != nil {
		return connect.Status{Proxy: core.Name, NextHop: records.NextHop, NextHopAliases: records.NextHopAliases()}
	}
	return connect.Status{Proxy: core.Name, NextHop: nextHop}
}

// refusal has the records too, since they may lead to an endpoint that works.
func (r connectReply) refusal(failure *fault.Error) *message.Response {
	resp := refusalResponse(failure)
	resp.Header = append(resp.Header, r.fields()...)
	return resp
}

// established tells an HTTP/1 client, in a single write, that its tunnel is open.
func (r connectReply) established(w io.Writer, nextHop string) error {
	fields := r.fields()
	if fields == nil {
		return connect.Established(w, r.status(nextHop))
	}
	fields.Add("Proxy-Status", r.status(nextHop).String())
	var head strings.Builder
	head.WriteString("HTTP/1.1 200 Connection established\r\n")
	for _, field := range fields {
		head.WriteString(field.Name + ": " + field.Value + "\r\n")
	}
	head.WriteString("\r\n")
	_, err := io.WriteString(w, head.String())
	return err
}
