// Package connect is the server side of HTTP's tunnels: CONNECT on every HTTP version, CONNECT-UDP (RFC 9298), and the
// Proxy-Status field (RFC 9209). It turns the wire format into a destination, and an outcome into a reply. It dials
// nothing and looks nothing up.
package connect

import (
	"io"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// ParseTarget reads the host:port of a CONNECT request. The host comes back in lower case and ASCII, without brackets
// or a final dot.
func ParseTarget(target string) (host string, port uint16, err error) {
	return hostname.Split(target, 0)
}

// A Status is one member of the Proxy-Status field.
type Status struct {
	Proxy   string // a token that names the proxy
	Error   string // one of the error types of RFC 9209 §2.3, or empty
	NextHop string
	Details string
	// NextHopAliases is the parameter of RFC 9532, already encoded. Nil leaves it out.
	NextHopAliases *string
}

// String returns the member as it is written in the field.
func (s Status) String() string { return string(s.append(nil)) }

func (s Status) append(b []byte) []byte {
	b = append(b, s.Proxy...)
	if s.Error != "" {
		b = append(b, "; error="...)
		b = append(b, s.Error...)
	}
	if s.NextHop != "" {
		b = append(b, "; next-hop="...)
		b = appendString(b, s.NextHop)
	}
	if s.NextHopAliases != nil {
		b = append(b, "; next-hop-aliases="...)
		b = appendString(b, *s.NextHopAliases)
	}
	if s.Details != "" {
		b = append(b, "; details="...)
		b = appendString(b, s.Details)
	}
	return b
}

// appendString writes a structured field's string, which holds printable ASCII only (RFC 9651 §3.3.3).
func appendString(b []byte, s string) []byte {
	b = append(b, '"')
	for _, c := range s {
		switch {
		case c == '"' || c == '\\':
			b = append(b, '\\', byte(c))
		case c < ' ' || c > '~':
			b = append(b, '?')
		default:
			b = append(b, byte(c))
		}
	}
	return append(b, '"')
}

// Established tells an HTTP/1 client, in a single write, that its tunnel is open.
func Established(w io.Writer, status Status) error {
	reply := make([]byte, 0, 160) // room for the usual reply
	reply = append(reply, "HTTP/1.1 200 Connection established\r\nProxy-Status: "...)
	reply = status.append(reply)
	reply = append(reply, "\r\n\r\n"...)
	_, err := w.Write(reply)
	return err
}
