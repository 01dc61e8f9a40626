//go:build !386

package relay

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

// A user other than root gets 64 MiB of pipes, and then only tiny ones. These stay within half of that; a flow that
// finds no pipe free is copied.
const (
	pipeSize  = 1 << 20
	maxPipes  = 32
	spareLife = time.Second
)

// A pipe carries bytes from socket to socket inside the kernel. A tunnel holds one only while its reader is behind.
type pipe struct {
	r, w int
	held int
}

func (p *pipe) fill(from *sock.Conn) (int, error) {
	n, err := from.SpliceTo(p.w, pipeSize)
	p.held += n
	return n, err
}

func (p *pipe) drain(to *sock.Conn) error {
	n, err := to.SpliceFrom(p.r, p.held)
	p.held -= n
	return err
}

type pipePool struct {
	mu       sync.Mutex
	spare    []*pipe
	open     int
	sweeping bool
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
	var fds [2]int
	if pool.open == maxPipes || unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return nil
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // a smaller one works too
	pool.open++
	return &pipe{r: fds[0], w: fds[1]}
}

func (pool *pipePool) put(p *pipe) {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if p.held > 0 {
		pool.close(p)
		return
	}
	if pool.spare = append(pool.spare, p); !pool.sweeping {
		pool.sweeping = true
		time.AfterFunc(spareLife, pool.closeSpare)
	}
}

func (pool *pipePool) closeSpare() {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	for _, p := range pool.spare {
		pool.close(p)
	}
	pool.spare, pool.sweeping = nil, false
}

func (pool *pipePool) close(p *pipe) {
	unix.Close(p.r)
	unix.Close(p.w)
	pool.open--
}
