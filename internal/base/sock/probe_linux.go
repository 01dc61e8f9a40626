//go:build !386

package sock

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	probeTimeout = 10 * time.Second
	// probeSize is well over the 64 KiB after which some versions of gVisor splice wrong bytes.
	probeSize = 192 << 10
)

// probe tries what the fast path relies on, over one loopback connection. A sandbox may refuse a system call, or
// implement it wrongly, and a version number would tell neither.
func (all pollers) probe() error {
	sender, receiver, err := all.loopbackPair()
	if err != nil {
		return fmt.Errorf("no loopback connection to try it on: %w", err)
	}
	defer Reset(sender)
	defer Reset(receiver)
	receiver.SetDeadline(time.Now().Add(probeTimeout))
	if err := probeCopy(sender, receiver); err != nil {
		return fmt.Errorf("send and recv: %w", err)
	}
	if err := probeSplice(sender, receiver); err != nil {
		return fmt.Errorf("splice: %w", err)
	}
	if err := probeHangUp(sender, receiver); err != nil {
		return fmt.Errorf("EPOLLRDHUP: %w", err)
	}
	return nil
}

func (all pollers) loopbackPair() (dialled, accepted *Conn, err error) {
	l, err := all.Listen("127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	watchdog := time.AfterFunc(probeTimeout, func() { l.Close() })
	defer watchdog.Stop()
	conn, err := all.Dial(context.Background(), netip.Addr{}, AddrPort(l.Addr()), time.Now().Add(probeTimeout))
	if err != nil {
		return nil, nil, err
	}
	for {
		peer, err := l.Accept()
		if err != nil {
			conn.Close()
			return nil, nil, err
		}
		if AddrPort(peer.RemoteAddr()) == localAddrPort(conn) {
			return conn.(*Conn), peer.(*Conn), nil
		}
		peer.Close() // another program was quicker
	}
}

// probeCopy passes one byte. A Conn does that with sendto and recvfrom, where package net has write and read.
func probeCopy(sender, receiver *Conn) error {
	buf := make([]byte, 1)
	if _, err := sender.Write(buf); err != nil {
		return err
	}
	_, err := receiver.Read(buf)
	return err
}

// probeSplice sends random bytes from a pipe through the connection and back into the pipe, and compares them.
func probeSplice(sender, receiver *Conn) error {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return os.NewSyscallError("pipe2", err)
	}
	readEnd, writeEnd := fds[0], fds[1]
	defer unix.Close(readEnd)
	defer unix.Close(writeEnd)
	_, _ = unix.FcntlInt(uintptr(readEnd), unix.F_SETPIPE_SZ, probeSize) // a smaller one works too

	sent := make([]byte, probeSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	n, err := unix.Write(writeEnd, sent)
	if err != nil {
		return err
	}
	n, err = sender.SpliceFrom(readEnd, n)
	if err != nil {
		return err
	}
	if n == 0 {
		return errors.New("it moves no bytes")
	}
	sent = sent[:n]
	buf := make([]byte, probeSize)
	_, _ = unix.Read(readEnd, buf) // what the socket had no room for

	for len(sent) > 0 {
		if err := spliceOnce(receiver, writeEnd, len(sent)); err != nil {
			return err
		}
		n, err := unix.Read(readEnd, buf)
		if err != nil {
			return err
		}
		if !bytes.HasPrefix(sent, buf[:n]) {
			return errors.New("it delivers wrong bytes")
		}
		sent = sent[n:]
	}
	return nil
}

// spliceOnce is SpliceTo that waits for input.
func spliceOnce(from *Conn, pipe, size int) error {
	for {
		_, err := from.SpliceTo(pipe, size)
		if !WouldBlock(err) {
			return err
		}
		if err := from.in.expired(); err != nil {
			return err
		}
		from.in.wait()
	}
}

// probeHangUp checks that epoll announces a FIN. Without that, a FIN that arrives along with data would go unseen.
func probeHangUp(sender, receiver *Conn) error {
	if err := sender.CloseWrite(); err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, receiver); err != nil {
		return err
	}
	// The FIN is there, so a new epoll set must report it at once.
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(epoll)
	events := []unix.EpollEvent{{Events: unix.EPOLLRDHUP}}
	if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, receiver.fd, &events[0]); err != nil {
		return err
	}
	n, err := pollEvents(epoll, events)
	if err != nil {
		return err
	}
	if n == 0 || events[0].Events&unix.EPOLLRDHUP == 0 {
		return errors.New("it is not reported")
	}
	return nil
}
