//go:build !386

package sock

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxPollers = 16
	batchSize  = 128
	allEvents  = unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLRDHUP | unix.EPOLLPRI | unix.EPOLLET
)

// pollers is a Network whose sockets are watched by epoll sets of its own, one for each processor.
//
// Package net spends about half of a short tunnel's system calls on things that a proxy can do without: asking for
// addresses that it knows, and reading sockets that have nothing to read. And it can only wake a goroutine, which an
// idle tunnel would then have to keep.
type pollers []*poller

// NewNetwork returns the fastest Network that works here. That is Portable if the fast one fails its probe, and then
// whyPortable has the reason.
func NewNetwork() (network Network, whyPortable error) {
	var all pollers
	for range min(runtime.GOMAXPROCS(0), maxPollers) {
		p, err := newPoller()
		if err != nil {
			all.Close()
			return Portable{}, fmt.Errorf("epoll: %w", err)
		}
		all = append(all, p)
	}
	if err := all.probe(); err != nil {
		all.Close()
		return Portable{}, err
	}
	return all, nil
}

// Close also closes the sockets that are left, since nothing would wake their readers any more.
func (all pollers) Close() {
	for _, p := range all {
		p.mu.Lock()
		p.closed = true
		left := slices.Collect(maps.Values(p.conns))
		p.mu.Unlock()
		for _, c := range left {
			c.Close()
		}
		p.file.Close()
		<-p.stopped
	}
}

// watch registers c with one of the pollers. It closes c if that fails.
func (all pollers) watch(c *Conn) error {
	c.poller = all[rand.IntN(len(all))]
	c.in.wake, c.out.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	if !c.poller.add(c) { // as for an attempt that has lost its race, and starts while the proxy stops
		c.Close()
		return net.ErrClosed
	}
	_, err := c.withFD(func(int) (int, error) { return 0, c.poller.arm(unix.EPOLL_CTL_ADD, c) })
	if err != nil {
		c.Close()
	}
	return os.NewSyscallError("epoll_ctl", err)
}

// A poller is an edge-triggered epoll set, and the goroutine that dispatches its events. The goroutine waits for the
// set through Go's own poller, so it holds no thread.
type poller struct {
	file    *os.File
	epoll   int
	stopped chan struct{}

	mu     sync.Mutex
	conns  map[int32]*Conn // not by descriptor, which may be closed and reused while an event for it is pending
	lastID int32
	closed bool
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	nonblockErr := unix.SetNonblock(epoll, true)
	file := os.NewFile(uintptr(epoll), "epoll")
	raw, rawErr := file.SyscallConn()
	pollErr := file.SetReadDeadline(time.Time{}) // fails if Go's poller cannot watch the file
	if err := errors.Join(nonblockErr, rawErr, pollErr); err != nil {
		file.Close()
		return nil, err
	}
	p := &poller{file: file, epoll: epoll, stopped: make(chan struct{}), conns: map[int32]*Conn{}}
	go p.run(raw)
	return p, nil
}

// run dispatches events until the poller's file is closed.
func (p *poller) run(raw syscall.RawConn) {
	defer close(p.stopped)
	events := make([]unix.EpollEvent, batchSize)
	_ = raw.Read(func(uintptr) (done bool) {
		p.dispatch(events)
		return false
	})
}

// dispatch delivers the events that are pending. A later event wakes the goroutine again, after Go has run the other
// goroutines that are ready.
func (p *poller) dispatch(events []unix.EpollEvent) {
	for {
		n, _ := pollEvents(p.epoll, events)
		for _, event := range events[:n] {
			p.mu.Lock()
			c := p.conns[event.Fd]
			p.mu.Unlock()
			if c != nil {
				c.notify(event.Events)
			}
		}
		if n < len(events) {
			return
		}
	}
}

// add reports false once the poller is closed, since its descriptor may be another's by then.
func (p *poller) add(c *Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false
	}
	p.lastID++
	for p.conns[p.lastID] != nil { // the ids have wrapped around
		p.lastID++
	}
	c.id = p.lastID
	p.conns[c.id] = c
	return true
}

func (p *poller) arm(op int, c *Conn) error {
	return unix.EpollCtl(p.epoll, op, c.fd, &unix.EpollEvent{Events: allEvents, Fd: c.id})
}

func (p *poller) remove(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c.id)
}
