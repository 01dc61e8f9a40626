//go:build !386

package relay

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	// bulkThreshold is the size of a read from which splicing, with its extra system call, beats copying.
	bulkThreshold = 16 << 10
	readsPerTurn  = 2
)

// A link moves a tunnel's bytes whenever one of its sockets has an event, in the goroutine that reports it.
type link struct {
	*tunnel

	turn     sync.Mutex
	flows    [2]flow
	finished bool
}

// A flow is one direction.
type flow struct {
	from, to *sock.Conn
	count    *atomic.Int64
	backlog  []byte // read, and not yet taken by to
	pipe     *pipe  // the same, when splicing
	bulk     bool
	ended    bool
}

// prepareLink returns nil unless both connections can be driven by events.
func (t *tunnel) prepareLink() (begin func()) {
	client, _ := t.Client.Conn.(*sock.Conn)
	server, _ := t.Server.Conn.(*sock.Conn)
	if client == nil || server == nil {
		return nil
	}
	k := &link{tunnel: t, flows: [2]flow{
		{from: client, to: server, count: t.Client.Count, backlog: t.Client.Early},
		{from: server, to: client, count: t.Server.Count, backlog: t.Server.Early},
	}}
	t.Client.Early, t.Server.Early, t.look = nil, nil, k.step
	return func() {
		client.OnEvent(&t.look)
		server.OnEvent(&t.look)
		k.step()
	}
}

func (k *link) step() {
	k.turn.Lock()
	defer k.turn.Unlock()
	if k.finished {
		return
	}
	if k.advance(); k.flows[0].ended && k.flows[1].ended {
		k.finished = true
		k.dropBacklog(&k.flows[0])
		k.dropBacklog(&k.flows[1])
		k.finish()
	}
}

func (k *link) advance() {
	defer fault.Contain(k.fail)
	for i := range k.flows {
		f := &k.flows[i]
		k.flush(f)
		for reads := 0; !f.ended && len(f.backlog) == 0 && f.pipe == nil && f.from.Readable(); reads++ {
			// A second splice would find only a little, and send it on alone.
			if (reads == readsPerTurn || reads > 0 && f.bulk) && f.from.Again() == nil {
				break
			}
			k.pass(f, k.flows[1-i].ended)
		}
	}
}

func (k *link) fail(err error) {
	k.reset(err)
	k.flows[0].ended, k.flows[1].ended = true, true
}

// pass reads once, and writes what the other side will take.
func (k *link) pass(f *flow, last bool) {
	var n int
	var err error
	if f.bulk {
		f.pipe = k.relay.pipes.get()
	}
	if f.pipe != nil {
		n, err = f.pipe.fill(f.from)
	} else {
		buf := buffers.Get().(*[bufferSize]byte)
		defer buffers.Put(buf)
		n, err = f.from.TryRead(buf[:])
		f.backlog = buf[:n]
	}
	f.count.Add(int64(n))
	// Having caught up says nothing about the size of what comes next.
	f.bulk = n >= bulkThreshold || f.bulk && sock.WouldBlock(err) && !f.from.Readable()
	if k.flush(f); len(f.backlog) > 0 {
		f.backlog = bytes.Clone(f.backlog)
	}
	switch {
	case err == io.EOF:
		f.ended = true
		if failed := k.failure(); failed != nil {
			k.fail(failed)
		} else if !last { // otherwise closing says the same
			f.to.CloseWrite()
		}
	case err != nil && !sock.WouldBlock(err):
		k.fail(err)
	}
}

// flush writes the backlog. A failed write ends this direction alone: the side that failed may have said why, and that
// still has to arrive.
func (k *link) flush(f *flow) {
	var err error
	for err == nil && f.pipe != nil && f.pipe.held > 0 {
		err = f.pipe.drain(f.to)
	}
	for n := 0; err == nil && len(f.backlog) > 0; f.backlog = f.backlog[n:] {
		n, err = f.to.TryWrite(f.backlog)
	}
	if sock.WouldBlock(err) {
		return
	}
	if k.dropBacklog(f); err != nil {
		f.ended = true
		k.note(err)
	}
}

func (k *link) dropBacklog(f *flow) {
	if f.pipe != nil {
		k.relay.pipes.put(f.pipe)
	}
	f.backlog, f.pipe = nil, nil
}
