package socks

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// A peeker is a bufio.Reader, or a datagram.
type peeker interface {
	Peek(n int) ([]byte, error)
	Discard(n int) (int, error)
}

// A reader reads fields, and keeps its first error. From then on every field is zero.
type reader struct {
	r   peeker
	err error
}

// take returns n bytes, which are valid until the next call.
func (in *reader) take(n int) []byte {
	if in.err == nil {
		var b []byte
		if b, in.err = in.r.Peek(n); in.err == nil {
			_, in.err = in.r.Discard(n)
			return b
		}
	}
	return make([]byte, n)
}

func (in *reader) byte() byte   { return in.take(1)[0] }
func (in *reader) port() uint16 { return binary.BigEndian.Uint16(in.take(2)) }
func (in *reader) text() string { return string(in.take(int(in.byte()))) }

func (in *reader) address() (host string, port uint16) {
	switch kind := in.byte(); {
	case kind == typeDomain:
		host = in.text()
	case kind == typeIPv4:
		host = netip.AddrFrom4([4]byte(in.take(4))).String()
	case kind == typeIPv6:
		host = netip.AddrFrom16([16]byte(in.take(16))).String()
	case in.err == nil:
		in.err = fmt.Errorf("%w: address type %d", ErrUnsupported, kind)
	}
	return host, in.port()
}
