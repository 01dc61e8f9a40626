//go:build !386

package relay

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

// Linux gives a user other than root 64 MiB of pipe buffers, and only tiny pipes after that. The pool stays within half
// of that limit. A direction that finds no free pipe copies through a buffer.
const (
	pipeSize        = 1 << 20
	maxPipes        = 32
	closeSpareAfter = time.Second
)

// A pipe carries bytes from socket to socket inside the kernel. A tunnel holds one only while its reader is behind.
type pipe struct {
	r, w     int
	buffered int
}

func (p *pipe) fill(from *sock.Conn) (int, error) {
	n, err := from.SpliceTo(p.w, pipeSize)
	p.buffered += n
	return n, err
}

func (p *pipe) drain(to *sock.Conn) error {
	n, err := to.SpliceFrom(p.r, p.buffered)
	p.buffered -= n
	return err
}

// A pipePool lends pipes to tunnels. It closes the spare ones after a moment, so an idle proxy holds none.
type pipePool struct {
	mu             sync.Mutex
	spare          []*pipe
	open           int
	closeScheduled bool
}

// get returns an empty pipe, or nil if none can be had.
func (pool *pipePool) get() *pipe {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if last := len(pool.spare) - 1; last >= 0 {
		p := pool.spare[last]
		pool.spare = pool.spare[:last]
		return p
	}
	if pool.open == maxPipes {
		return nil
	}
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // a smaller one works too
	pool.open++
	return &pipe{r: fds[0], w: fds[1]}
}

// put takes a pipe back. One that still holds bytes is closed, so that they cannot reach another tunnel.
func (pool *pipePool) put(p *pipe) {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if p.buffered > 0 {
		pool.close(p)
		return
	}
	pool.spare = append(pool.spare, p)
	if !pool.closeScheduled {
		pool.closeScheduled = true
		time.AfterFunc(closeSpareAfter, pool.closeSpare)
	}
}

func (pool *pipePool) closeSpare() {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	for _, p := range pool.spare {
		pool.close(p)
	}
	pool.spare, pool.closeScheduled = nil, false
}

func (pool *pipePool) close(p *pipe) {
	unix.Close(p.r)
	unix.Close(p.w)
	pool.open--
}
