package socks

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
)

const (
	granted4  = 0x5a
	rejected4 = 0x5b
)

// accept4 reads a request after its version. SOCKS4 has no password, so it is refused where one is needed.
func accept4(in *reader, w io.Writer, auth Authenticator) (Request, error) {
	req := Request{Version: version4, Command: Command(in.byte()), Port: in.port()}
	ip := [4]byte(in.take(4))
	in.terminated() // a user id, which proves nothing
	req.Host = netip.AddrFrom4(ip).String()
	if [3]byte(ip[:3]) == [3]byte{} && ip[3] != 0 { // SOCKS4a
		req.Host = in.terminated()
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

// terminated reads a string that ends with a zero byte.
func (in *reader) terminated() string {
	var text []byte
	for c := in.byte(); c != 0; c = in.byte() {
		if text = append(text, c); len(text) > math.MaxUint8 {
			in.err = errors.New("socks: a field is longer than 255 bytes")
		}
	}
	return string(text)
}

func reply4(w io.Writer, code Code) error {
	status := byte(rejected4)
	if code == Succeeded {
		status = granted4
	}
	return send(w, 0, status, 0, 0, 0, 0, 0, 0)
}
