package relay

import (
	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/sock"
)

// A user other than root gets 64 MiB of pipes, and then only tiny ones. These keep the largest number of loops within
// that; a flow that finds no pipe free is copied.
const (
	pipeSize = 512 << 10
	maxPipes = 8 // for each loop
)

// A pipe carries bytes from socket to socket inside the kernel. A tunnel holds one only while its reader is behind.
type pipe struct {
	r, w int
	held int
}

func (p *pipe) fill(from int) (int, error) {
	n, err := sock.Splice(from, p.w, pipeSize)
	p.held += n
	return n, err
}

func (p *pipe) drain(to int) (int, error) {
	n, err := sock.Splice(p.r, to, p.held)
	p.held -= n
	return n, err
}

type pipePool struct {
	spare []*pipe
	open  int
}

// get returns an empty pipe, or nil if none can be had.
func (pool *pipePool) get() *pipe {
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
	if p.held > 0 {
		pool.close(p)
	} else {
		pool.spare = append(pool.spare, p)
	}
}

func (pool *pipePool) closeSpare() {
	for _, p := range pool.spare {
		pool.close(p)
	}
	pool.spare = nil
}

func (pool *pipePool) close(p *pipe) {
	unix.Close(p.r)
	unix.Close(p.w)
	pool.open--
}
