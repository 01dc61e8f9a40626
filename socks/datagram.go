package socks

import (
	"fmt"
	"io"
)

// A Datagram is a UDP payload with the far end's address, as it travels between client and proxy (RFC 1928 §7).
type Datagram struct {
	Host    string // an IP address, or a name of up to 255 bytes
	Port    uint16
	Payload []byte
}

// ParseDatagram reads a packet from a client. The payload shares its memory. Fragments are not supported.
func ParseDatagram(packet []byte) (Datagram, error) {
	rest := bytePeeker(packet)
	in := fieldReader{r: &rest}
	header := in.next(3) // RSV, RSV, FRAG
	if header[2] != 0 {
		return Datagram{}, fmt.Errorf("%w: fragments", ErrUnsupported)
	}
	host, port := in.address()
	return Datagram{Host: host, Port: port, Payload: rest}, in.err
}

// Append appends the packet for a client.
func (d Datagram) Append(b []byte) []byte {
	b = append(b, 0, 0, 0) // RSV, RSV, FRAG
	b = appendAddress(b, d.Host, d.Port)
	return append(b, d.Payload...)
}

// A bytePeeker is a peeker over the part of a packet that has not been read yet.
type bytePeeker []byte

func (p *bytePeeker) Peek(n int) ([]byte, error) {
	if len(*p) < n {
		return nil, io.ErrUnexpectedEOF
	}
	return (*p)[:n], nil
}

func (p *bytePeeker) Discard(n int) (int, error) {
	*p = (*p)[n:]
	return n, nil
}
