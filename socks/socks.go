// Package socks is the server side of SOCKS5 (RFC 1928), its passwords (RFC 1929), SOCKS4 and SOCKS4a: it turns the
// wire format into a request, and an outcome into a reply. It dials nothing and looks nothing up.
package socks

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
)

// A Command is what a client asks for.
type Command byte

// The commands that a Request can carry.
const (
	Connect      Command = 1
	UDPAssociate Command = 3
)

// A Code is the outcome of a request (RFC 1928 §6).
type Code byte

// The codes.
const (
	Succeeded Code = iota
	GeneralFailure
	NotAllowed
	NetworkUnreachable
	HostUnreachable
	ConnectionRefused
	TimedOut
	CommandNotSupported
	AddressNotSupported
)

const (
	version4 = 4
	version5 = 5

	methodNone     = 0
	methodPassword = 2
	noMethod       = 0xff

	passwordVersion  = 1
	passwordAccepted = 0
	passwordRefused  = 1
)

// Errors of Accept, which has by then told the client.
var (
	ErrAuthRequired = errors.New("socks: the client offers no authentication that is accepted")
	ErrUnsupported  = errors.New("socks: not supported")
)

// A Request is what a client wants.
type Request struct {
	Version byte // 4 or 5
	Command Command
	Host    string // as sent: a name that is not checked, or an IP address
	Port    uint16
}

// An Authenticator checks a user's password.
type Authenticator func(user, password string) error

// Detect reports whether a connection's first byte starts a SOCKS handshake.
func Detect(first byte) bool { return first == version5 || first == version4 }

// Accept runs the handshake up to the client's request, which must then get one Reply. With a nil auth anyone is let
// in. Bytes that follow the request stay in r.
func Accept(r *bufio.Reader, w io.Writer, auth Authenticator) (Request, error) {
	in := &reader{r: r}
	switch version := in.byte(); {
	case in.err != nil:
		return Request{}, in.err
	case version == version4:
		return accept4(in, w, auth)
	case version != version5:
		return Request{}, fmt.Errorf("%w: version %d", ErrUnsupported, version)
	}
	if err := negotiate(in, w, auth); err != nil {
		return Request{}, err
	}
	req := Request{Version: version5}
	version, command, _ := in.byte(), Command(in.byte()), in.byte()
	req.Command = command
	req.Host, req.Port = in.address()
	switch {
	case errors.Is(in.err, ErrUnsupported):
		return req, req.refuse(w, AddressNotSupported, in.err)
	case in.err != nil:
		return req, in.err
	case version != version5:
		return req, req.refuse(w, GeneralFailure, fmt.Errorf("%w: version %d", ErrUnsupported, version))
	case command != Connect && command != UDPAssociate:
		return req, req.refuse(w, CommandNotSupported, fmt.Errorf("%w: command %d", ErrUnsupported, command))
	}
	return req, nil
}

func negotiate(in *reader, w io.Writer, auth Authenticator) error {
	methods := in.take(int(in.byte()))
	switch {
	case in.err != nil:
		return in.err
	case auth == nil && slices.Contains(methods, methodNone):
		return send(w, version5, methodNone)
	case !slices.Contains(methods, methodPassword):
		return errors.Join(ErrAuthRequired, send(w, version5, noMethod))
	}
	// A client that insists on giving a password is heard even if none is needed.
	if err := send(w, version5, methodPassword); err != nil {
		return err
	}
	version, user, password := in.byte(), in.text(), in.text()
	var err error
	switch {
	case in.err != nil:
		return in.err
	case version != passwordVersion:
		err = fmt.Errorf("%w: password version %d", ErrUnsupported, version)
	case auth != nil:
		err = auth(user, password)
	}
	if err != nil {
		return errors.Join(err, send(w, passwordVersion, passwordRefused))
	}
	return send(w, passwordVersion, passwordAccepted)
}

func send(w io.Writer, message ...byte) error {
	_, err := w.Write(message)
	return err
}

// Reply answers the request in a single write. bound is the proxy's own address for it, and may be zero.
func (req Request) Reply(w io.Writer, code Code, bound netip.AddrPort) error {
	if req.Version == version4 {
		return reply4(w, code)
	}
	host := "0.0.0.0"
	if bound.IsValid() {
		host = bound.Addr().Unmap().WithZone("").String()
	}
	return send(w, appendAddress(append(make([]byte, 0, 22), version5, byte(code), 0), host, bound.Port())...)
}

func (req Request) refuse(w io.Writer, code Code, cause error) error {
	return errors.Join(cause, req.Reply(w, code, netip.AddrPort{}))
}

// Address types.
const (
	typeIPv4   = 1
	typeDomain = 3
	typeIPv6   = 4
)

func appendAddress(b []byte, host string, port uint16) []byte {
	switch addr, err := netip.ParseAddr(host); {
	case err != nil || addr.Zone() != "":
		b = append(append(b, typeDomain, byte(len(host))), host...)
	case addr.Is4():
		b = append(append(b, typeIPv4), addr.AsSlice()...)
	default:
		b = append(append(b, typeIPv6), addr.AsSlice()...)
	}
	return binary.BigEndian.AppendUint16(b, port)
}
