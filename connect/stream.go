package connect

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// AcceptStream tells an HTTP/2 or HTTP/3 client that its tunnel is open, and returns the stream as a connection. It
// returns the connection even with an error, and the handler must close it before it returns.
//
// The connection has CloseWrite, and SetLinger(0) makes its Close a reset, as with TCP. net/http cannot end one half
// of an HTTP/2 stream, so there CloseWrite ends both.
func AcceptStream(w http.ResponseWriter, r *http.Request, status Status) (net.Conn, error) {
	w.Header().Set("Proxy-Status", status.String())
	err := sendOK(w)
	addrs := addrPair{local: streamAddr(r.Host), remote: streamAddr(r.RemoteAddr)}
	if streamer, ok := w.(http3.HTTPStreamer); ok {
		return &http3Conn{Stream: streamer.HTTPStream(), addrPair: addrs}, err
	}
	return newHTTP2Conn(w, r.Body, addrs), err
}

// sendOK sends the head of a 200 response at once, without the Date field that the server would add.
func sendOK(w http.ResponseWriter) error {
	w.Header()["Date"] = nil
	w.WriteHeader(http.StatusOK)
	return http.NewResponseController(w).Flush()
}

// addrPair gives a stream the address methods of net.Conn.
type addrPair struct{ local, remote net.Addr }

func (p addrPair) LocalAddr() net.Addr  { return p.local }
func (p addrPair) RemoteAddr() net.Addr { return p.remote }

type streamAddr string

func (streamAddr) Network() string  { return "stream" }
func (a streamAddr) String() string { return string(a) }

type http3Conn struct {
	*http3.Stream
	addrPair
	writing sync.Mutex // quic-go does not allow closing during a Write
}

func (c *http3Conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.Stream.Write(p)
}

// CloseWrite ends the stream cleanly. During a Write it resets the stream instead, since the data would be cut short.
func (c *http3Conn) CloseWrite() error {
	if !c.writing.TryLock() {
		return c.SetLinger(0)
	}
	defer c.writing.Unlock()
	return c.Stream.Close()
}

// SetLinger resets the sending half of the stream.
func (c *http3Conn) SetLinger(int) error {
	c.CancelWrite(quic.StreamErrorCode(http3.ErrCodeConnectError))
	return nil
}

func (c *http3Conn) Close() error {
	c.CancelRead(quic.StreamErrorCode(http3.ErrCodeNoError))
	return c.CloseWrite()
}

// An http2Conn reads the request body through a pipe, because a read deadline on the body itself would end the stream
// for good. The goroutine that feeds the pipe ends with the handler.
type http2Conn struct {
	addrPair
	pipe        net.Conn
	readErr     error       // set before the pipe's write end closes
	writeClosed atomic.Bool // CloseWrite has closed the pipe, which Read reports as a clean end
	w           http.ResponseWriter
	control     *http.ResponseController

	writing sync.Mutex // held through a Write
	mu      sync.Mutex // held while control is used
	closed  bool
}

func newHTTP2Conn(w http.ResponseWriter, body io.Reader, addrs addrPair) *http2Conn {
	readEnd, writeEnd := net.Pipe()
	c := &http2Conn{addrPair: addrs, pipe: readEnd, w: w, control: http.NewResponseController(w)}
	go func() {
		defer writeEnd.Close()
		const frameSize = 16 << 10
		_, c.readErr = io.CopyBuffer(writeEnd, body, make([]byte, frameSize))
	}()
	return c
}

func (c *http2Conn) Read(p []byte) (int, error) {
	n, err := c.pipe.Read(p)
	switch {
	case err != nil && c.writeClosed.Load():
		return n, io.EOF
	case errors.Is(err, io.EOF) && c.readErr != nil:
		return n, c.readErr
	}
	return n, err
}

func (c *http2Conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.isClosed() {
		return 0, net.ErrClosed
	}
	n, err := c.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, c.control.Flush()
}

func (c *http2Conn) isClosed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed
}

func (c *http2Conn) CloseWrite() error {
	c.writeClosed.Store(true)
	return c.pipe.Close()
}

// SetLinger resets the stream, which is what a write deadline in the past does.
func (c *http2Conn) SetLinger(int) error { return c.SetWriteDeadline(time.Unix(1, 0)) }

// Close waits for a Write in progress, since the ResponseWriter must not be used once the handler has returned.
func (c *http2Conn) Close() error {
	if !c.writing.TryLock() {
		c.SetLinger(0)
		c.writing.Lock()
	}
	defer c.writing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	return c.pipe.Close()
}

func (c *http2Conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *http2Conn) SetReadDeadline(t time.Time) error { return c.pipe.SetReadDeadline(t) }

func (c *http2Conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	return c.control.SetWriteDeadline(t)
}
