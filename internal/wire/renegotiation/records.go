package renegotiation

import (
	"crypto/tls"
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// The record layer of RFC 5246 §6.2.1, whose headers are in the clear.
const (
	recordChangeCipherSpec = 20
	recordAlert            = 21
	recordHandshake        = 22
	recordData             = 23
	recordHeaderSize       = 5
)

// How long a server may take to show that it goes on sending after a HelloRequest: by itself, and once we have begun to answer.
const (
	unpromptedPatience = 100 * time.Millisecond
	promptedPatience   = 400 * time.Millisecond
)

// A phase is where the server's records have got to.
type phase int

const (
	handshaking phase = iota
	finishing         // the next handshake record is the Finished
	established
	requested // a HelloRequest has come, and has no answer yet
	ignored   // data has followed a HelloRequest; this is final
)

// A recordScanner follows the server's records, in pieces of any size.
type recordScanner struct {
	phase      phase
	header     [recordHeaderSize]byte
	headerRead int
	bodyLeft   int
}

func (s *recordScanner) scan(data []byte) {
	for len(data) > 0 {
		if s.bodyLeft > 0 {
			n := min(s.bodyLeft, len(data))
			s.bodyLeft -= n
			data = data[n:]
			continue
		}
		if s.headerRead == 0 {
			s.noteRecord(data[0])
		}
		n := copy(s.header[s.headerRead:], data)
		s.headerRead += n
		data = data[n:]
		if s.headerRead == recordHeaderSize {
			s.headerRead = 0
			s.bodyLeft = int(binary.BigEndian.Uint16(s.header[3:]))
		}
	}
}

func (s *recordScanner) noteRecord(kind byte) {
	switch {
	case s.phase == handshaking && kind == recordChangeCipherSpec:
		s.phase = finishing
	case s.phase == finishing && kind == recordHandshake:
		s.phase = established
	case s.phase == established && kind == recordHandshake:
		s.phase = requested
	case s.phase == requested && kind == recordData:
		s.phase = ignored
	}
}

func (s *recordScanner) inHandshake() bool { return s.phase == handshaking || s.phase == finishing }

// endsWithRequest reports whether the last bytes have completed a HelloRequest.
func (s *recordScanner) endsWithRequest() bool {
	return s.phase == requested && s.headerRead == 0 && s.bodyLeft == 0
}

// A recordWatcher lies beneath a TLS client, and settles how that takes a HelloRequest before it gets to see one.
type recordWatcher struct {
	net.Conn
	config   *tls.Config // crypto/tls reads its Renegotiation in the goroutine that calls Read, which is where it changes
	off      bool
	records  recordScanner
	ahead    chan readByte // holds the next byte, if that has been asked for
	ignoring atomic.Bool

	writing  sync.Mutex // held to write data, and from a prompt until the record that it began
	prompted atomic.Bool
}

type readByte struct {
	data []byte // empty with an error
	err  error
}

func (w *recordWatcher) NetConn() net.Conn { return w.Conn }

func (w *recordWatcher) Read(p []byte) (int, error) {
	if w.off {
		return w.Conn.Read(p)
	}
	n, err := w.readNext(p)
	w.records.scan(p[:n])
	if err == nil && w.records.endsWithRequest() {
		w.records.phase = handshaking
		if w.dataFollows() {
			w.records.phase = ignored
		}
	}
	if w.records.phase == ignored {
		w.config.Renegotiation = tls.RenegotiateNever
		w.ignoring.Store(true)
	}
	return n, err
}

func (w *recordWatcher) readNext(p []byte) (int, error) {
	if w.ahead == nil {
		return w.Conn.Read(p)
	}
	next := <-w.ahead
	w.ahead = nil
	return copy(p, next.data), next.err
}

// dataFollows reports whether the server's next record is data. Some servers send it only when they see input, without
// reading that. So a silent one is prompted with the first byte of the ClientHello's record, which commits to nothing.
func (w *recordWatcher) dataFollows() bool {
	w.readAhead()
	next, arrived := w.peek(unpromptedPatience)
	if !arrived && w.writing.TryLock() { // an upload is input enough
		w.prompted.Store(true)
		w.Conn.Write([]byte{recordHandshake}) //nolint:errcheck // The rest of the record meets the error again.
		next, _ = w.peek(promptedPatience)
	}
	return len(next.data) > 0 && next.data[0] == recordData
}

// readAhead uses a goroutine, since the deadline belongs to the connection's user. It ends when a Read would.
func (w *recordWatcher) readAhead() {
	ahead := make(chan readByte, 1)
	w.ahead = ahead
	go func() {
		buf := make([]byte, 1)
		n, err := w.Conn.Read(buf)
		ahead <- readByte{buf[:n], err}
	}()
}

func (w *recordWatcher) peek(patience time.Duration) (next readByte, arrived bool) {
	select {
	case next = <-w.ahead:
		w.ahead <- next
		return next, true
	case <-time.After(patience):
		return next, false
	}
}

// Write drops the alert with which crypto/tls turns a HelloRequest down, since OpenSSL hangs up on it.
func (w *recordWatcher) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	sent := 0
	if w.prompted.Swap(false) {
		defer w.writing.Unlock()
		sent = 1
	}
	if w.ignoring.Load() && p[0] == recordAlert {
		return len(p), nil
	}
	n, err := w.Conn.Write(p[sent:])
	return sent + n, err
}
