package inbound

import (
	"net/netip"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

var (
	errNoName = fault.Misdirected.Errorf(
		"the client has dialled the transparent port itself, and names no host by TLS server name or Host")
	errNotAProxyPort = fault.Misdirected.Errorf("this is a transparent port; a client that knows of the proxy needs a --listen port")
)

// An originalDestination is where the client of a transparent listener believes that it has connected.
type originalDestination struct {
	addr    netip.AddrPort
	host    string // if the listener knows it
	isProxy bool   // addr is the proxy's own, so only its port says where to go
}

// balancedFrom notes the address at which a load balancer has taken the connection. It does nothing on nil.
func (d *originalDestination) balancedFrom(addr netip.AddrPort) {
	if d != nil {
		*d = originalDestination{addr: addr, isProxy: true}
	}
}

// hostFor returns the host to go to when the client has given this one, which may be empty. An address is not a name:
// the only one that a client can reach is the one that it dialled.
func (d *originalDestination) hostFor(given string) (string, error) {
	_, isAddr := hostname.Addr(given)
	switch {
	case given != "" && !isAddr:
		return given, nil
	case d.isProxy:
		return "", errNoName
	}
	return d.addr.Addr().String(), nil
}

// locate is peer.locate on a transparent listener. The port is the one that was dialled, whatever Host says.
func (d *originalDestination) locate(msg *message.Request) (origin core.Origin, absolute bool, err error) {
	origin = core.Origin{Scheme: "http", Port: d.addr.Port()}
	if !isOriginForm(msg.Target) { // which a server has to accept for itself (RFC 9112 §3.2.2)
		named, _, err := locateURL(msg)
		if err != nil {
			return origin, false, err
		}
		if named.Scheme != origin.Scheme || named.Port != origin.Port {
			return origin, false, errNotAProxyPort
		}
	}

	var given string
	if msg.Host != "" {
		given, _, err = hostname.Split(msg.Host, origin.Port)
		if err != nil {
			return origin, false, err
		}
	}
	origin.Host, err = d.hostFor(strings.Clone(given)) // the history keeps it, and must not keep the whole head
	absolute = hostname.IsAbsolute(msg.Host)
	if msg.Host == "" || !httpguts.ValidHostHeader(msg.Host) {
		msg.Host = origin.Authority()
	}
	return origin, absolute, err
}
