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
	rest := unread(packet)
	in := reader{r: &rest}
	if fragment := in.take(3)[2]; fragment != 0 {
		return Datagram{}, fmt.Errorf("%w: fragments", ErrUnsupported)
	}
	host, port := in.address()
	return Datagram{host, port, rest}, in.err
}

// Append appends the packet for a client.
func (d Datagram) Append(b []byte) []byte {
	return append(appendAddress(append(b, 0, 0, 0), d.Host, d.Port), d.Payload...)
}

type unread []byte

func (u *unread) Peek(n int) ([]byte, error) {
	if len(*u) < n {
		return nil, io.ErrUnexpectedEOF
	}
	return (*u)[:n], nil
}

func (u *unread) Discard(n int) (int, error) {
	*u = (*u)[n:]
	return n, nil
}
