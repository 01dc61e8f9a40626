package dnsclient

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const idleTimeout = 30 * time.Second // of a connection to a server

// A query is a question on its way to a server.
type query struct {
	dnsmsg.Question
	noEDNS bool // only for plain DNS
}

// A transport carries queries to one server.
type transport interface {
	exchange(ctx context.Context, q query) (*dnsmsg.Reply, error)
	close()
}

func newTransport(server spec, cfg Config) transport {
	d := newDialer(server, cfg)
	switch server.scheme {
	case schemeTLS:
		return newStream(d)
	case schemeHTTPS:
		return newDoH(d)
	case schemeQUIC:
		return newDoQ(d)
	default:
		return newPlain(d)
	}
}

// parseUntruncated parses a reply from a transport without UDP's size limit, where truncation is an error.
func parseUntruncated(msg []byte, id uint16, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := dnsmsg.ParseReply(msg, id, q)
	if err == nil && reply.Truncated {
		return nil, errors.New("the reply is truncated")
	}
	return reply, err
}

func randomID() uint16 {
	var b [2]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint16(b[:])
}

// frame prefixes a message with its two-byte length, as TCP, TLS and QUIC need (RFC 1035 §4.2.2).
func frame(msg []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(msg))), msg...)
}

func readFrame(r io.Reader) ([]byte, error) {
	var size [2]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return nil, err
	}
	msg := make([]byte, binary.BigEndian.Uint16(size[:]))
	_, err := io.ReadFull(r, msg)
	return msg, err
}
