package relay

import "github.com/svcbproxy/svcbproxy/internal/fault"

// maxFarewell is how many bytes a peer may miss by leaving, without that being a failure. Protocols end with a few that
// nobody waits for, such as TLS's close_notify and HTTP/2's GOAWAY. They meet a closed socket, which answers with a
// reset, so most successful fetches end in one.
const maxFarewell = 1 << 10

// outcome says who ended the tunnel, and what that cut short, if anything. The caller holds t.mu.
func (t *tunnel) outcome() (fault.Party, error) {
	clientCut, serverCut := t.clientCutShort(), t.serverCutShort()
	switch {
	case clientCut && (!serverCut || t.endedBy == fault.Client):
		return fault.Client, fault.ClientGone.Errorf("the client left before the end: %w", t.client.failure)
	case serverCut:
		return fault.Server, fault.Terminated.Errorf("the server broke the connection off: %w", t.server.failure)
	case t.aborted != nil:
		return fault.Proxy, t.aborted
	}
	return t.endedBy, nil
}

// clientCutShort reports whether the client left with bytes on their way. If none were, a reset is just its way to close.
func (t *tunnel) clientCutShort() bool {
	if t.client.failure == nil {
		return false
	}
	uploadStuck := t.aborted != nil && !t.client.sentEOF
	return t.client.dropped > maxFarewell || uploadStuck
}

// serverCutShort reports whether the server refused bytes, or reset the connection while the client still had use for it.
func (t *tunnel) serverCutShort() bool {
	if t.server.failure == nil {
		return false
	}
	return t.server.dropped > maxFarewell || (!t.server.sentEOF && !t.clientWasFinished())
}

// clientWasFinished reports whether the client had left first. Some servers answer that with a reset. A client's EOF may
// also be a half-close, after which it waits for the answer, so it counts only if the answer had come before it.
func (t *tunnel) clientWasFinished() bool {
	if t.endedBy != fault.Client {
		return false
	}
	receivedSince := t.server.count.Load() - t.receivedAtEOF
	answered := t.receivedAtEOF > 0 && receivedSince <= maxFarewell
	return t.client.failure != nil || answered
}
