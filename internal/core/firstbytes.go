package core

import (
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

// content is what the rules ask of a tunnel's first bytes.
type content struct {
	isTLS      bool
	serverName string
}

func contentOf(first sniff.FirstBytes) content {
	if first.Protocol != sniff.TLS {
		return content{}
	}
	return content{isTLS: true, serverName: first.Host}
}

// checkContent applies the rule's demands on what a tunnel carries.
func (p *permit) checkContent() error {
	options, seen := p.decision.Options, p.request.content
	switch {
	case options.RefuseCleartext && !seen.isTLS:
		return p.forbid("a tunnel that does not start with TLS")
	case !options.RequireSNI:
		return nil
	case seen.serverName == "":
		return p.forbid("a tunnel without a TLS server name")
	}
	return p.checkServerName(p.request.Entry, seen.serverName)
}

// readFirstBytes finds out what the client speaks. The result is empty if the server may speak first, and did.
func (s *steering) readFirstBytes(client ClientConn, serverMaySpeak bool) (sniff.FirstBytes, error) {
	if len(client.Early) == 0 {
		var err error
		client.Early, err = s.awaitClient(client.Conn, serverMaySpeak)
		if len(client.Early) == 0 {
			return sniff.FirstBytes{}, err
		}
	}
	return sniffClient(client, s.tunneler.handshakeTimeout)
}

// sniffClient reads on from a client that has begun to speak, until its protocol shows.
func sniffClient(client ClientConn, timeout time.Duration) (sniff.FirstBytes, error) {
	client.Conn.SetDeadline(time.Now().Add(timeout))
	first, err := sniff.Resume(client.Early, client.Conn)
	if err != nil {
		return first, fault.HeadTooLarge.Errorf("%w", err)
	}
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
	early, err := readFirst(conn)
	if err == nil || errors.Is(err, io.EOF) || s.fallback.hadServerEvent() {
		return early, nil
	}
	return nil, silenceFailure(err)
}

// readFirst returns either bytes or an error.
func readFirst(conn net.Conn) ([]byte, error) {
	buf := make([]byte, firstReadSize)
	n, err := io.ReadAtLeast(conn, buf, 1)
	return buf[:n], err
}

// silenceFailure classifies the error that ended the wait for a client's first bytes.
func silenceFailure(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fault.ErrIdle
	}
	return fault.FromClient(err, fault.ClientGone)
}

// deadlineAfterServerEvent says how much longer to wait for a silent client. If the fallback has failed, the client may
// be waiting for a greeting that will never come, or be about to start TLS, so it gets a handshake's time.
func (s *steering) deadlineAfterServerEvent(greeted bool) time.Time {
	if greeted || s.fallback == s.preferred {
		return sock.Past
	}
	return time.Now().Add(s.tunneler.handshakeTimeout)
}
