package relay

import (
	"bytes"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// maxFarewell is how many bytes a peer may miss by leaving, without that being a failure. Protocols end with a few that
// nobody waits for, such as TLS's close_notify and HTTP/2's GOAWAY. They meet a closed socket, which answers with a
// reset, so most successful fetches end in one.
const maxFarewell = 1 << 10

// alertHeaders start the records that hold an encrypted TLS alert, which is nearly always close_notify. The last byte of
// each is the length of what follows.
var alertHeaders = [...][5]byte{
	{23, 3, 3, 0, 19}, // TLS 1.3, where only the length gives it away
	{21, 3, 3, 0, 26}, // TLS 1.2 with AES-GCM
	{21, 3, 3, 0, 18}, // TLS 1.2 with ChaCha20-Poly1305
	{21, 3, 3, 0, 48}, // TLS 1.2 with AES-CBC and SHA-1
	{21, 3, 3, 0, 52}, // the same with encrypt-then-MAC
	{21, 3, 3, 0, 64}, // TLS 1.2 with AES-CBC and SHA-256
	{21, 3, 3, 0, 80}, // TLS 1.2 with AES-CBC and SHA-384
}

// noteInput is called by the copier with the result of each read.
func (s *side) noteInput(data []byte) {
	s.show(data)
	if len(data) > 0 {
		s.sentAlert = endsInAlert(data)
	}
}

func endsInAlert(data []byte) bool {
	for _, header := range alertHeaders {
		start := len(data) - len(header) - int(header[4])
		if start >= 0 && bytes.HasPrefix(data[start:], header[:]) {
			return true
		}
	}
	return false
}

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
	// A server that closes with the client's close_notify unread sends a reset and no FIN, often before the client's FIN.
	closedByTLS := t.server.sentAlert || (t.client.sentAlert && t.server.count.Load() > 0)
	finished := t.server.sentEOF || closedByTLS || t.clientWasFinished()
	return t.server.dropped > maxFarewell || !finished
}

// clientWasFinished reports whether the client had left first. Some servers answer that with a reset. A client's EOF may
// also be a half-close, after which it waits for the answer, so it counts only if the answer had come before it, or if
// the tunnel was never used.
func (t *tunnel) clientWasFinished() bool {
	if t.endedBy != fault.Client {
		return false
	}
	receivedSince := t.server.count.Load() - t.receivedAtEOF
	answered := t.receivedAtEOF > 0 && receivedSince <= maxFarewell
	unused := t.client.count.Load() == 0 && t.server.count.Load() == 0
	return t.client.failure != nil || answered || unused
}
