package h1

import "sync"

// What the next bytes to a client can start with, whatever they turn out to be.
const (
	responseStart  = "H"
	chunkSizeStart = "0" // a leading zero
)

// A probe is a byte that may be sent ahead while the writer of a response waits.
type probe struct {
	mu   sync.Mutex
	next string // empty while the writer is at work, or if nothing is sure to come next
	sent bool
}

func (p *probe) offer(next string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.next = next
}

// withdraw gives the output back to the writer, and reports whether the byte has been sent.
func (p *probe) withdraw() (sent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	sent = p.sent
	p.next, p.sent = "", false
	return sent
}

// Probe sends a client one byte of what it is waiting for, if one is known, and reports whether it has. A client that has
// closed its connection answers with a reset, and one that has only closed its sending half does not. Any goroutine may
// call it.
func (c *Conn) Probe() bool {
	p := &c.probe
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.next == "" {
		return false
	}
	c.write(p.next)
	p.next, p.sent = "", true
	return c.out.Flush() == nil
}
