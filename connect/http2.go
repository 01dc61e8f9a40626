package connect

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// How long a client may be silent after CloseWrite. It is a compromise: a client that is still sending must not be cut
// off, and one that waits for the end sees it that much later.
const (
	firstPause  = 500 * time.Millisecond
	uploadPause = 5 * time.Second // once it has shown that it goes on sending
)

var (
	errStreamReset = errors.New("the HTTP/2 stream was reset")
	errHalfClosed  = errors.New("an HTTP/2 stream cannot stay half-closed")
)

// An http2Conn keeps deadlines away from the stream, which they would end for good. It reads the request body through a
// pipe, fed by a goroutine that ends with the handler. It gives the stream its write deadline only during a Write.
type http2Conn struct {
	addrPair
	stream      context.Context
	pipe        net.Conn
	readErr     error // set before the pipe's write end closes
	writeClosed atomic.Bool
	uploading   atomic.Bool // input has come after CloseWrite
	w           http.ResponseWriter
	control     *http.ResponseController

	writing sync.Mutex // held through a Write

	mu            sync.Mutex // held while control sets a deadline
	writeDeadline time.Time
	inWrite       bool
	closed        bool
}

func newHTTP2Conn(w http.ResponseWriter, r *http.Request, addrs addrPair) *http2Conn {
	readEnd, writeEnd := net.Pipe()
	c := &http2Conn{addrPair: addrs, stream: r.Context(), pipe: readEnd, w: w, control: http.NewResponseController(w)}
	body := r.Body
	go func() {
		defer writeEnd.Close()
		const frameSize = 16 << 10
		_, c.readErr = io.CopyBuffer(writeEnd, body, make([]byte, frameSize))
	}()
	return c
}

func (c *http2Conn) Read(p []byte) (int, error) {
	if c.writeClosed.Load() {
		c.limitSilence()
	}
	n, err := c.pipe.Read(p)
	switch {
	case n > 0 && c.writeClosed.Load():
		c.uploading.Store(true)
	case errors.Is(err, os.ErrDeadlineExceeded) && c.writeClosed.Load():
		return n, errHalfClosed
	case errors.Is(err, io.EOF) && c.readErr != nil:
		return n, c.readErr
	}
	return n, err
}

func (c *http2Conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.beginWrite(); err != nil {
		return 0, err
	}
	defer c.endWrite()
	n, err := c.w.Write(p)
	if err != nil {
		return n, err
	}
	if err := c.control.Flush(); err != nil {
		return 0, err
	}
	return n, nil
}

func (c *http2Conn) beginWrite() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed, c.writeClosed.Load():
		return net.ErrClosed
	case c.writeDeadline.IsZero():
	case time.Now().After(c.writeDeadline):
		return os.ErrDeadlineExceeded
	default:
		c.control.SetWriteDeadline(c.writeDeadline)
	}
	c.inWrite = true
	return nil
}

func (c *http2Conn) endWrite() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.inWrite = false
	if !c.writeDeadline.IsZero() {
		c.control.SetWriteDeadline(time.Time{})
	}
}

// CloseWrite sends nothing. See AcceptStream.
func (c *http2Conn) CloseWrite() error {
	c.writeClosed.Store(true)
	c.limitSilence()
	return nil
}

func (c *http2Conn) limitSilence() {
	pause := firstPause
	if c.uploading.Load() {
		pause = uploadPause
	}
	c.pipe.SetReadDeadline(time.Now().Add(pause)) // which fails only if the input has ended already
}

// SetLinger resets the stream, which is what a write deadline in the past does.
func (c *http2Conn) SetLinger(int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	return c.control.SetWriteDeadline(time.Unix(1, 0))
}

// Err returns an error once the stream has been reset, or its connection has ended.
func (c *http2Conn) Err() error {
	if c.stream.Err() != nil {
		return errStreamReset
	}
	return nil
}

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
	c.writeDeadline = t
	if c.inWrite {
		return c.control.SetWriteDeadline(t)
	}
	return nil
}
