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

	// Authentication methods (RFC 1928 §3).
	methodNoAuth       = 0
	methodPassword     = 2
	methodNoAcceptable = 0xff

	// The password subnegotiation (RFC 1929 §2).
	passwordVersion  = 1
	passwordAccepted = 0
	passwordRefused  = 1

	// Address types (RFC 1928 §5).
	addrTypeIPv4   = 1
	addrTypeDomain = 3
	addrTypeIPv6   = 4

	maxReplySize = 22 // with an IPv6 address
)

// Errors of Accept. A client that speaks SOCKS has already been sent its refusal.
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

// Accept runs the handshake up to the client's request, which must then get one Reply. A nil auth admits every
// client. Bytes that follow the request stay in r.
func Accept(r *bufio.Reader, w io.Writer, auth Authenticator) (Request, error) {
	in := &fieldReader{r: r}
	version := in.byte()
	if in.err != nil {
		return Request{}, in.err
	}
	switch version {
	case version4:
		return accept4(in, w, auth)
	case version5:
		return accept5(in, w, auth)
	}
	return Request{}, fmt.Errorf("%w: version %d", ErrUnsupported, version)
}

// accept5 runs a SOCKS5 handshake whose first byte has been read.
func accept5(in *fieldReader, w io.Writer, auth Authenticator) (Request, error) {
	if err := negotiateAuth(in, w, auth); err != nil {
		return Request{}, err
	}
	req := Request{Version: version5}
	version := in.byte()
	req.Command = Command(in.byte())
	in.byte() // RSV
	req.Host, req.Port = in.address()
	switch {
	case errors.Is(in.err, ErrUnsupported):
		return req, req.refuse(w, AddressNotSupported, in.err)
	case in.err != nil:
		return req, in.err
	case version != version5:
		return req, req.refuse(w, GeneralFailure, fmt.Errorf("%w: version %d", ErrUnsupported, version))
	case req.Command != Connect && req.Command != UDPAssociate:
		return req, req.refuse(w, CommandNotSupported, fmt.Errorf("%w: command %d", ErrUnsupported, req.Command))
	}
	return req, nil
}

// negotiateAuth selects one of the client's authentication methods, and runs it (RFC 1928 §3).
func negotiateAuth(in *fieldReader, w io.Writer, auth Authenticator) error {
	methods := in.lengthPrefixed()
	switch {
	case in.err != nil:
		return in.err
	case auth == nil && slices.Contains(methods, methodNoAuth):
		return send(w, version5, methodNoAuth)
	case !slices.Contains(methods, methodPassword):
		return errors.Join(ErrAuthRequired, send(w, version5, methodNoAcceptable))
	}
	// A client that offers only a password may give one even if none is needed.
	if err := send(w, version5, methodPassword); err != nil {
		return err
	}
	return checkPassword(in, w, auth)
}

// checkPassword runs the subnegotiation of RFC 1929. A nil auth accepts any password.
func checkPassword(in *fieldReader, w io.Writer, auth Authenticator) error {
	version := in.byte()
	user := string(in.lengthPrefixed())
	password := string(in.lengthPrefixed())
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
	reply := make([]byte, 0, maxReplySize)
	reply = append(reply, version5, byte(code), 0) // VER, REP, RSV
	reply = appendAddress(reply, host, bound.Port())
	return send(w, reply...)
}

// refuse replies with a failure code, and returns cause together with any error from the write.
func (req Request) refuse(w io.Writer, code Code, cause error) error {
	return errors.Join(cause, req.Reply(w, code, netip.AddrPort{}))
}

// appendAddress appends ATYP, an address of that type, and a port (RFC 1928 §5).
func appendAddress(b []byte, host string, port uint16) []byte {
	addr, err := netip.ParseAddr(host)
	switch {
	case err != nil || addr.Zone() != "": // the IPv6 type has no room for a zone
		b = append(b, addrTypeDomain, byte(len(host)))
		b = append(b, host...)
	case addr.Is4():
		b = append(b, addrTypeIPv4)
		b = append(b, addr.AsSlice()...)
	default:
		b = append(b, addrTypeIPv6)
		b = append(b, addr.AsSlice()...)
	}
	return binary.BigEndian.AppendUint16(b, port)
}
