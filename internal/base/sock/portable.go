package sock

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"
)

// Portable is the Network of package net.
type Portable struct {
	KeepAlive bool // on the connections that it dials, for a user that has no idle clock
}

// Listen implements Network.
func (Portable) Listen(address string) (net.Listener, error) {
	l, err := listenTCP(address)
	if err != nil {
		return nil, err
	}
	return portableListener{l}, nil
}

func listenTCP(address string) (*net.TCPListener, error) {
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	l, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	return l.(*net.TCPListener), nil
}

// Dial implements Network.
func (p Portable) Dial(ctx context.Context, source netip.Addr, to netip.AddrPort, deadline time.Time) (net.Conn, error) {
	dialer := net.Dialer{Deadline: deadline, KeepAlive: -1}
	dialer.KeepAliveConfig.Enable = p.KeepAlive
	if source.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: source.AsSlice()}
	}
	conn, err := dialer.DialContext(ctx, "tcp", to.String())
	if err != nil {
		return nil, err
	}
	return refuseSelfConnect(&portableConn{TCPConn: conn.(*net.TCPConn)}, to)
}

// Close implements Network.
func (Portable) Close() {}

type portableListener struct{ *net.TCPListener }

func (l portableListener) control(f func(fd uintptr)) {
	if raw, err := l.SyscallConn(); err == nil {
		_ = raw.Control(f) // which fails only if the socket is closed
	}
}

func (l portableListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &portableConn{TCPConn: conn}, nil
}

// A portableConn is a connection of package net that never reports a reset as EOF.
type portableConn struct {
	*net.TCPConn
	failure stickyError

	// Each is held through a call that may take the socket's error, until that has been noted.
	writing    sync.Mutex
	inspecting sync.Mutex
}

// Standard returns a connection of Portable as the type of package net, which other programs test for. Any other stays as it is.
func Standard(conn net.Conn) net.Conn {
	if portable, ok := conn.(*portableConn); ok {
		return portable.TCPConn
	}
	return conn
}

func (c *portableConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	if err == io.EOF {
		return n, c.endOfInput()
	}
	c.failure.note(err)
	return n, err
}

// endOfInput waits for the calls that may have taken a reset away from the read.
func (c *portableConn) endOfInput() error {
	c.inspecting.Lock()
	defer c.inspecting.Unlock()
	if c.writing.TryLock() {
		defer c.writing.Unlock()
	} else if c.isShutDown() { // so the write ends at once; after a mere half-close it could take for ever
		c.writing.Lock()
		defer c.writing.Unlock()
	}
	return c.failure.endOfInput()
}

func (c *portableConn) isShutDown() (both bool) {
	control(c.TCPConn, func(fd uintptr) { both = isShutDown(fd) })
	return both
}

func (c *portableConn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	n, err := c.TCPConn.Write(p)
	c.failure.note(err)
	return n, err
}

// WriteTo hides the method of TCPConn, with which io.Copy would bypass Read.
func (c *portableConn) WriteTo(w io.Writer) (int64, error) {
	return io.Copy(w, struct{ io.Reader }{c})
}

// ReadFrom hides the method of TCPConn, with which io.Copy would bypass Write.
func (c *portableConn) ReadFrom(r io.Reader) (int64, error) {
	return io.Copy(struct{ io.Writer }{c}, r)
}

// Err returns the error that has broken the connection, if any.
func (c *portableConn) Err() error {
	c.inspecting.Lock()
	defer c.inspecting.Unlock()
	err := net.ErrClosed
	control(c.TCPConn, func(fd uintptr) {
		c.failure.note(takeError(fd))
		err = c.failure.get()
	})
	return err
}

func (c *portableConn) peek() State {
	c.inspecting.Lock()
	defer c.inspecting.Unlock()
	state, err := peekSocket(c.TCPConn)
	c.failure.note(err)
	return state
}
