package upstream

import (
	"errors"
	"net"
	"net/http/httptrace"
	"strconv"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// This file tells Request.Dial.Trace how a request fares on its connection. The proxy's requests have no trace.

func (req *Request) traceGotConn(l lease) {
	trace := req.Dial.Trace
	if trace == nil || trace.GotConn == nil {
		return
	}
	info := httptrace.GotConnInfo{Conn: l.conn.opened.Stream, Reused: l.reused, WasIdle: l.idleFor > 0, IdleTime: l.idleFor}
	if conn := l.conn.opened.QUIC; conn != nil {
		info.Conn = quicAddrs{conn}
	}
	trace.GotConn(info)
}

func (req *Request) traceWroteHead(c *conn) {
	trace := req.Dial.Trace
	if trace == nil {
		return
	}
	if trace.WroteHeaderField != nil {
		req.visitFields(c, func(name, value string) { trace.WroteHeaderField(name, []string{value}) })
	}
	if trace.WroteHeaders != nil {
		trace.WroteHeaders()
	}
}

// visitFields passes on the fields of a head without placeholders, as c's version of HTTP names them.
func (req *Request) visitFields(c *conn, visit func(name, value string)) {
	if c.multiplexed() {
		message.RequestFields(&req.Request, req.origin().Scheme, visit)
		return
	}
	visit("Host", req.Host)
	for _, field := range req.Header {
		visit(field.Name, field.Value)
	}
	switch {
	case req.Length != message.Unknown:
		visit("Content-Length", strconv.FormatInt(req.Length, 10))
	case req.Body != nil:
		visit("Transfer-Encoding", "chunked")
	}
}

func (req *Request) traceWroteRequest(err error) {
	if trace := req.Dial.Trace; trace != nil && trace.WroteRequest != nil {
		trace.WroteRequest(httptrace.WroteRequestInfo{Err: err})
	}
}

func (req *Request) traceFirstByte() {
	if trace := req.Dial.Trace; trace != nil && trace.GotFirstResponseByte != nil {
		trace.GotFirstResponseByte()
	}
}

func (req *Request) tracePutIdle() {
	if trace := req.Dial.Trace; trace != nil && trace.PutIdleConn != nil {
		trace.PutIdleConn(nil)
	}
}

// quicAddrs is a QUIC connection as the net.Conn that a trace expects. A trace may only ask for its addresses.
type quicAddrs struct{ conn *quic.Conn }

func (c quicAddrs) LocalAddr() net.Addr            { return c.conn.LocalAddr() }
func (c quicAddrs) RemoteAddr() net.Addr           { return c.conn.RemoteAddr() }
func (quicAddrs) Read([]byte) (int, error)         { return 0, errors.ErrUnsupported }
func (quicAddrs) Write([]byte) (int, error)        { return 0, errors.ErrUnsupported }
func (quicAddrs) Close() error                     { return errors.ErrUnsupported }
func (quicAddrs) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (quicAddrs) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (quicAddrs) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }
