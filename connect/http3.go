package connect

import (
	"context"
	"errors"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// errCodeReset stands for a TCP reset (RFC 9114 §4.4).
const errCodeReset = quic.StreamErrorCode(http3.ErrCodeConnectError)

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
		c.CancelWrite(errCodeReset)
		return nil
	}
	defer c.writing.Unlock()
	return c.Stream.Close()
}

// SetLinger resets both halves of the stream.
func (c *http3Conn) SetLinger(int) error {
	c.CancelWrite(errCodeReset)
	c.CancelRead(errCodeReset)
	return nil
}

// Err returns why the client can no longer be written to, unless that is by CloseWrite.
func (c *http3Conn) Err() error {
	cause := context.Cause(c.Context())
	if errors.Is(cause, quic.ErrStreamClosed) {
		return nil
	}
	return cause
}

func (c *http3Conn) Close() error {
	c.CancelRead(quic.StreamErrorCode(http3.ErrCodeNoError))
	return c.CloseWrite()
}
