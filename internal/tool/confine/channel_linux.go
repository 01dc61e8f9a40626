package confine

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// A channel is one end of the socket pair over which the setup reports to the process that started it. The setup sends
// the sockets, and its exec then closes the channel. In place of either it may send an Error.
type channel int

const (
	socketCount = 4
	maxMessage  = 16 << 10
)

// newChannel returns an inside end that a child process inherits under its own number. exec.Cmd.ExtraFiles would put it
// in the place of a descriptor 3 that is meant for the command.
func newChannel() (outside, inside channel, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET, 0)
	if err != nil {
		return 0, 0, err
	}
	unix.CloseOnExec(fds[0])
	return channel(fds[0]), channel(fds[1]), nil
}

func (c channel) close() { unix.Close(int(c)) }

func (c channel) sendFailure(failure *Error) error {
	data, err := json.Marshal(failure)
	if err != nil {
		return err
	}
	return unix.Sendmsg(int(c), data, nil, nil, unix.MSG_NOSIGNAL)
}

func (c channel) sendSockets(s *sockets) error {
	var fds []int
	for _, socket := range [socketCount]syscall.Conn{s.proxy, s.redirected, s.dnsOverTCP, s.dnsOverUDP} {
		raw, err := socket.SyscallConn()
		if err != nil {
			return err
		}
		err = raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) })
		if err != nil {
			return err
		}
	}
	defer runtime.KeepAlive(s) // or the collector could close them first
	return unix.Sendmsg(int(c), []byte("null"), unix.UnixRights(fds...), nil, unix.MSG_NOSIGNAL)
}

// awaitExec returns the sockets once the setup has become the command.
func (c channel) awaitExec() (*sockets, *Error) {
	const step = "receiving the sockets"
	failure, control, err := c.receive()
	if failure != nil {
		return nil, failure
	}
	if err != nil {
		return nil, newError(step, err)
	}
	received, err := parseSockets(control)
	if err != nil {
		return nil, newError(step, err)
	}

	failure, _, err = c.receive()
	if errors.Is(err, io.EOF) {
		return received, nil
	}
	received.close()
	if failure == nil {
		failure = newError(step, cmp.Or(err, errors.New("they came twice")))
	}
	return nil, failure
}

func (c channel) receive() (failure *Error, control []byte, err error) {
	const fdSize = 4
	data, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(socketCount*fdSize))
	n, controlLen, _, _, err := unix.Recvmsg(int(c), data, control, unix.MSG_CMSG_CLOEXEC)
	switch {
	case errors.Is(err, unix.EINTR):
		return c.receive()
	case err != nil:
		return nil, nil, err
	case n == 0:
		return nil, nil, io.EOF
	}
	err = json.Unmarshal(data[:n], &failure)
	return failure, control[:controlLen], err
}

func parseSockets(control []byte) (*sockets, error) {
	var files []*os.File
	messages, _ := unix.ParseSocketControlMessage(control) // what is malformed counts as missing
	for _, msg := range messages {
		fds, _ := unix.ParseUnixRights(&msg)
		for _, fd := range fds {
			file := os.NewFile(uintptr(fd), "socket")
			defer file.Close() // package net keeps a copy
			files = append(files, file)
		}
	}
	if len(files) != socketCount {
		return nil, unix.EMFILE // the one reason for which the kernel drops some
	}
	proxy, proxyErr := net.FileListener(files[0])
	redirected, redirectedErr := net.FileListener(files[1])
	dnsOverTCP, tcpErr := net.FileListener(files[2])
	dnsOverUDP, udpErr := net.FilePacketConn(files[3])
	if err := cmp.Or(proxyErr, redirectedErr, tcpErr, udpErr); err != nil {
		return nil, err
	}
	return &sockets{
		proxy:      proxy.(*net.TCPListener),
		redirected: redirected.(*net.TCPListener),
		dnsOverTCP: dnsOverTCP.(*net.TCPListener),
		dnsOverUDP: dnsOverUDP.(*net.UDPConn),
	}, nil
}
