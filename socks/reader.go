package socks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
)

// A peeker is the part of bufio.Reader that reads without copying.
type peeker interface {
	Peek(n int) ([]byte, error)
	Discard(n int) (int, error)
}

// A fieldReader reads the fields of a message. It keeps its first error, and from then on every field is zero, so a
// caller can read several fields and check err once.
type fieldReader struct {
	r   peeker
	err error
}

// next returns the next n bytes, which are valid until the next read.
func (in *fieldReader) next(n int) []byte {
	if in.err != nil {
		return make([]byte, n)
	}
	b, err := in.r.Peek(n)
	if err != nil {
		in.err = err
		return make([]byte, n)
	}
	_, in.err = in.r.Discard(n)
	return b
}

func (in *fieldReader) byte() byte { return in.next(1)[0] }

func (in *fieldReader) port() uint16 { return binary.BigEndian.Uint16(in.next(2)) }

// lengthPrefixed reads a length byte, and then as many bytes. They are valid until the next read.
func (in *fieldReader) lengthPrefixed() []byte {
	length := in.byte()
	return in.next(int(length))
}

// nulTerminated reads a SOCKS4 string, which ends with a zero byte.
func (in *fieldReader) nulTerminated() string {
	var text []byte
	for c := in.byte(); c != 0; c = in.byte() {
		text = append(text, c)
		if len(text) > math.MaxUint8 {
			in.err = errors.New("socks: a field is longer than 255 bytes")
			break
		}
	}
	return string(text)
}

// address reads ATYP, an address of that type, and a port (RFC 1928 §5).
func (in *fieldReader) address() (host string, port uint16) {
	addrType := in.byte()
	if in.err != nil {
		return "", 0
	}
	switch addrType {
	case addrTypeDomain:
		host = string(in.lengthPrefixed())
	case addrTypeIPv4:
		host = netip.AddrFrom4([4]byte(in.next(4))).String()
	case addrTypeIPv6:
		host = netip.AddrFrom16([16]byte(in.next(16))).String()
	default:
		in.err = fmt.Errorf("%w: address type %d", ErrUnsupported, addrType)
	}
	return host, in.port()
}
