package socks

import (
	"fmt"
	"io"
	"net/netip"
)

// SOCKS4 reply codes.
const (
	granted4  = 0x5a
	rejected4 = 0x5b
)

// accept4 reads a request after its version. SOCKS4 has no password, so it is refused where one is needed.
func accept4(in *fieldReader, w io.Writer, auth Authenticator) (Request, error) {
	req := Request{Version: version4}
	req.Command = Command(in.byte())
	req.Port = in.port()
	ip := [4]byte(in.next(4))
	in.nulTerminated() // the user id, which is no proof of identity
	req.Host = netip.AddrFrom4(ip).String()
	// In SOCKS4a the address 0.0.0.x, where x is not zero, says that a host name follows.
	hasHostName := [3]byte(ip[:3]) == [3]byte{} && ip[3] != 0
	if hasHostName {
		req.Host = in.nulTerminated()
	}
	switch {
	case in.err != nil:
		return req, req.refuse(w, GeneralFailure, in.err)
	case auth != nil:
		return req, req.refuse(w, NotAllowed, ErrAuthRequired)
	case req.Command != Connect:
		return req, req.refuse(w, CommandNotSupported, fmt.Errorf("%w: command %d", ErrUnsupported, req.Command))
	}
	return req, nil
}

// reply4 sends a SOCKS4 reply, which has one code for all failures here. Its port and address are zero.
func reply4(w io.Writer, code Code) error {
	status := byte(rejected4)
	if code == Succeeded {
		status = granted4
	}
	return send(w, 0, status, 0, 0, 0, 0, 0, 0)
}
