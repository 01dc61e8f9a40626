package inbound

import (
	"hash/maphash"
	"slices"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// maxHelloRounds is how many tunnels may be waiting for an answer to the very same ClientHello. It is more than one because
// scanners and load generators replay theirs.
const maxHelloRounds = 16

var (
	errHelloLoops = fault.Loop.Errorf("a ClientHello that the proxy has sent is back: its own connections lead to its transparent port")
	helloSeed     = maphash.MakeSeed()
)

// A helloTracker finds loops of relayed TLS that NAT hides. A ClientHello is random, so one that returns has been round a loop.
type helloTracker struct {
	mu      sync.Mutex
	tunnels map[uint64][]*journal.Entry // those that are open, by the hash of their first bytes
}

// add notes the tunnel that is to carry a hello, or refuses it. remove must follow a success, when the tunnel ends.
func (t *helloTracker) add(hello []byte, tunnel *journal.Entry) (remove func(), err error) {
	key := maphash.Bytes(helloSeed, hello)
	t.mu.Lock()
	defer t.mu.Unlock()
	if countUnanswered(t.tunnels[key]) >= maxHelloRounds {
		return nil, errHelloLoops
	}
	if t.tunnels == nil {
		t.tunnels = map[uint64][]*journal.Entry{}
	}
	t.tunnels[key] = append(t.tunnels[key], tunnel)
	return func() { t.remove(key, tunnel) }, nil
}

func (t *helloTracker) remove(key uint64, tunnel *journal.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tunnels[key] = slices.DeleteFunc(t.tunnels[key], func(e *journal.Entry) bool { return e == tunnel })
	if len(t.tunnels[key]) == 0 {
		delete(t.tunnels, key)
	}
}

func countUnanswered(tunnels []*journal.Entry) (n int) {
	for _, tunnel := range tunnels {
		if tunnel.Sent.Load() > 0 && tunnel.Received.Load() == 0 {
			n++
		}
	}
	return n
}

// trackHello refuses a tunnel whose ClientHello is going round a loop.
func (c *transparentClient) trackHello(tunnel *journal.Entry) error {
	remove, err := c.door.hellos.add(c.early, tunnel)
	if err != nil {
		return err
	}
	release := c.release
	c.release = func() {
		remove()
		release()
	}
	return nil
}

// refuseLoop recognises a connection that the proxy itself has dialled. It must be called only after the client has spoken
// or has been waited for, since a connection may be accepted before its dial has returned.
func (c *transparentClient) refuseLoop() error {
	const format = "the firewall has sent the proxy's own connection to %s back to it; exempt the proxy's user from the rule"
	switch {
	case c.door.dials.Dialled(c.client.Addr, c.destination.addr):
		return fault.Loop.Errorf(format, c.destination.addr)
	case c.door.dials.SentHello(c.early):
		return errHelloLoops
	}
	return nil
}
