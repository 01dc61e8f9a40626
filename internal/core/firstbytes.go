package core

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// firstReadSize is the size of a read that only has to show that someone has spoken.
const firstReadSize = 2048

// readFirstBytes finds out what the client speaks. The result is empty if the server may speak first, and did.
func (s *steering) readFirstBytes(client ClientConn, serverMaySpeak bool) (sniff.FirstBytes, error) {
	early := client.Early
	if len(early) == 0 {
		var err error
		early, err = s.awaitClient(client.Conn, serverMaySpeak)
		if len(early) == 0 {
			return sniff.FirstBytes{}, err
		}
	}
	client.Conn.SetDeadline(time.Now().Add(s.tunneler.handshakeTimeout))
	unread := bytes.NewReader(early)
	first, err := sniff.Read(io.MultiReader(unread, client.Conn))
	if err != nil {
		return first, fault.HeadTooLarge.Errorf("%w", err)
	}
	first.Bytes = append(first.Bytes, early[len(early)-unread.Len():]...)
	return first, nil
}

// awaitClient returns the client's first read. It returns nothing if the client ends without a word, or if the fallback's
// server speaks or fails before it.
func (s *steering) awaitClient(conn net.Conn, serverMaySpeak bool) ([]byte, error) {
	conn.SetDeadline(time.Now().Add(s.tunneler.idleTimeout))
	if serverMaySpeak {
		s.fallback.onServerEvent(func(greeted bool) { conn.SetReadDeadline(s.deadlineAfterServerEvent(greeted)) })
		defer s.fallback.onServerEvent(nil)
	}
	buf := make([]byte, firstReadSize)
	n, err := conn.Read(buf)
	switch {
	case n > 0:
		return buf[:n], nil
	case err == io.EOF, s.fallback.hadServerEvent():
		return nil, nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fault.ErrIdle
	}
	return nil, fault.FromClient(err, fault.ClientGone)
}

// deadlineAfterServerEvent says how much longer to wait for a silent client. If the fallback has failed, the client may
// be waiting for a greeting that will never come, or be about to start TLS, so it gets a handshake's time.
func (s *steering) deadlineAfterServerEvent(greeted bool) time.Time {
	if greeted || s.fallback == s.preferred {
		return sock.Past
	}
	return time.Now().Add(s.tunneler.handshakeTimeout)
}
