//go:build !386

package sock

import (
	"errors"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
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

// NewNetwork returns the fastest Network that this system has.
func NewNetwork() Network {
	var all pollers
	for range min(runtime.GOMAXPROCS(0), maxPollers) {
		if p, err := newPoller(); err == nil {
			all = append(all, p)
		}
	}
	if all == nil {
		return Portable{}
	}
	return all
}

func (all pollers) Close() {
	for _, p := range all {
		p.file.Close()
		<-p.stopped
	}
}

// watch takes a descriptor over, and closes it if it cannot.
func (all pollers) watch(c *Conn) error {
	c.poller = all[rand.IntN(len(all))]
	c.in.wake, c.out.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	c.poller.add(c)
	err := c.poller.arm(unix.EPOLL_CTL_ADD, c)
	if err != nil {
		c.Close()
	}
	return os.NewSyscallError("epoll_ctl", err)
}

// A poller is an edge-triggered epoll set, and the goroutine that hands out its events. That waits for the set through
// Go's own poller, so it holds no thread.
type poller struct {
	file    *os.File
	epoll   int
	stopped chan struct{}

	mu     sync.Mutex
	conns  map[int32]*Conn // by an id, since an event may outlive its descriptor's number
	lastID int32
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	err = unix.SetNonblock(epoll, true)
	p := &poller{file: os.NewFile(uintptr(epoll), "epoll"), epoll: epoll, stopped: make(chan struct{}), conns: map[int32]*Conn{}}
	raw, rawErr := p.file.SyscallConn()
	if err := errors.Join(err, rawErr, p.file.SetReadDeadline(time.Time{})); err != nil { // which fails if Go cannot poll it
		p.file.Close()
		return nil, err
	}
	go func() {
		defer close(p.stopped)
		events := make([]unix.EpollEvent, batchSize)
		_ = raw.Read(func(uintptr) bool { p.dispatch(events); return false }) // until the file is closed
	}()
	return p, nil
}

// dispatch empties the set. Whatever happens afterwards wakes the goroutine again, behind the others that are ready.
func (p *poller) dispatch(events []unix.EpollEvent) {
	for n := len(events); n == len(events); {
		n, _ = pollEvents(p.epoll, events)
		for _, event := range events[:n] {
			p.mu.Lock()
			c := p.conns[event.Fd]
			p.mu.Unlock()
			if c != nil {
				c.notify(event.Events)
			}
		}
	}
}

func (p *poller) add(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.lastID++; p.conns[p.lastID] != nil; {
		p.lastID++
	}
	c.id, p.conns[p.lastID] = p.lastID, c
}

func (p *poller) arm(op int, c *Conn) error {
	return unix.EpollCtl(p.epoll, op, c.fd, &unix.EpollEvent{Events: allEvents, Fd: c.id})
}

func (p *poller) remove(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c.id)
}
