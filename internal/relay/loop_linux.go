package relay

import (
	"errors"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/sock"
)

const (
	maxLoops      = 16
	sweepInterval = time.Second
	timeSlice     = 500 * time.Microsecond // of work, before other goroutines get their turn
)

// loops are the event loops, one for each processor.
type loops []*loop

// startLoops starts as many loops as it can. With none, every tunnel runs on goroutines.
func startLoops() (all loops) {
	for range min(runtime.GOMAXPROCS(0), maxLoops) {
		if l, err := newLoop(); err == nil {
			all = append(all, l)
			go l.run()
		}
	}
	return all
}

func (all loops) adopt(t Tunnel) bool {
	return len(all) > 0 && all[rand.IntN(len(all))].adopt(t)
}

func (all loops) close() {
	for _, l := range all {
		l.close()
	}
}

// A loop is one goroutine that serves many tunnels from a level-triggered epoll set. It waits for that set through
// Go's own poller, so it holds no thread.
type loop struct {
	file    *os.File // the epoll set
	epoll   int
	nudge   int // an eventfd in the set
	stopped chan struct{}

	mu     sync.Mutex
	ends   map[int32]*end // by descriptor; nil once closed
	now    time.Time
	buffer []byte
	pipes  pipePool
}

func newLoop() (*loop, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	nudge, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		unix.Close(epoll)
		return nil, err
	}
	err = errors.Join(
		unix.SetNonblock(epoll, true),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, nudge, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(nudge)}),
	)
	file := os.NewFile(uintptr(epoll), "epoll")
	if err = errors.Join(err, file.SetReadDeadline(time.Time{})); err != nil { // which fails if it cannot be polled
		file.Close()
		unix.Close(nudge)
		return nil, err
	}
	return &loop{file: file, epoll: epoll, nudge: nudge, stopped: make(chan struct{}), ends: map[int32]*end{}, buffer: make([]byte, largeBuffer)}, nil
}

func (l *loop) adopt(t Tunnel) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ends == nil {
		return false
	}
	client, server, ok := sock.DetachPair(t.Client.Conn, t.Server.Conn)
	if !ok {
		return false
	}
	l.now = time.Now()
	k := &link{idle: t.Idle, lastMoved: l.now, done: t.Done}
	k.ends[0] = end{link: k, peer: &k.ends[1], fd: client, count: t.Client.Count, backlog: t.Client.Early}
	k.ends[1] = end{link: k, peer: &k.ends[0], fd: server, count: t.Server.Count, backlog: t.Server.Early}
	l.ends[int32(client)], l.ends[int32(server)] = &k.ends[0], &k.ends[1]
	l.flush(&k.ends[0])
	l.flush(&k.ends[1])
	l.settle(k)
	return true
}

func (l *loop) run() {
	defer close(l.stopped)
	raw, err := l.file.SyscallConn()
	events := make([]unix.EpollEvent, 128)
	for err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		l.sweep()
		l.file.SetReadDeadline(time.Now().Add(sweepInterval))
		err = raw.Read(func(uintptr) bool { l.work(events); return false })
	}
}

// work serves events until there are none, or its time is up.
func (l *loop) work(events []unix.EpollEvent) {
	l.mu.Lock()
	defer l.mu.Unlock()
	start := time.Now()
	for l.now = start; l.now.Sub(start) < timeSlice; l.now = time.Now() {
		n, err := sock.EpollPoll(l.epoll, events)
		if n == 0 && err == nil {
			return
		}
		for _, event := range events[:max(n, 0)] {
			if e := l.ends[event.Fd]; e != nil {
				l.serve(e, event.Events)
			}
		}
	}
	// Yielding would not make the scheduler poll the network, but waiting does. Go's poller wakes on news only, so
	// make some.
	_, _ = sock.Write(l.nudge, []byte{1, 0, 0, 0, 0, 0, 0, 0})
}

func (l *loop) serve(e *end, events uint32) {
	defer fault.Contain(func(err error) { l.finish(e.link, err) })
	const trouble = unix.EPOLLERR | unix.EPOLLHUP
	if events&(unix.EPOLLOUT|trouble) != 0 {
		l.flush(e.peer)
	}
	if events&(unix.EPOLLIN|trouble) != 0 && e.wantsInput() {
		l.pass(e)
	}
	l.settle(e.link)
}

// settle ends a link that has nothing left to do, and otherwise brings the epoll set in line with what it waits for.
func (l *loop) settle(k *link) {
	if k.broken || k.ends[0].ended && k.ends[1].ended {
		l.finish(k, k.err)
		return
	}
	for i := range k.ends {
		if err := l.watch(&k.ends[i]); err != nil {
			l.finish(k, err)
			return
		}
	}
}

func (l *loop) watch(e *end) error {
	var wanted uint32
	if e.wantsInput() {
		wanted |= unix.EPOLLIN
	}
	if e.peer.blocked() {
		wanted |= unix.EPOLLOUT
	}
	op := unix.EPOLL_CTL_MOD
	switch {
	case wanted == e.watched:
		return nil
	case e.watched == 0:
		op = unix.EPOLL_CTL_ADD
	case wanted == 0: // a hang-up is reported even to those who ask for nothing, and would spin the loop
		op = unix.EPOLL_CTL_DEL
	}
	e.watched = wanted
	return unix.EpollCtl(l.epoll, op, e.fd, &unix.EpollEvent{Events: wanted, Fd: int32(e.fd)})
}

// finish closes a link. After an error it resets both sockets, so that neither peer takes a broken stream for a
// finished one.
func (l *loop) finish(k *link, err error) {
	if k.done == nil {
		return
	}
	for i := range k.ends {
		e := &k.ends[i]
		l.dropBacklog(e)
		delete(l.ends, int32(e.fd))
		if err != nil && (k.broken || !e.peer.ended) {
			_ = unix.SetsockoptLinger(e.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
		}
		sock.Close(e.fd)
	}
	done := k.done
	k.done = nil
	done(err)
}

func (l *loop) sweep() {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for _, e := range l.ends {
		if now.Sub(e.link.lastMoved) >= e.link.idle {
			l.finish(e.link, ErrIdle)
		}
	}
	l.pipes.closeSpare()
}

func (l *loop) close() {
	l.mu.Lock()
	for _, e := range l.ends {
		l.finish(e.link, ErrShutdown)
	}
	l.ends = nil
	l.pipes.closeSpare()
	l.mu.Unlock()
	if l.file.Close() == nil {
		<-l.stopped
		unix.Close(l.nudge)
	}
}
