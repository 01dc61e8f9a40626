package proxy

import (
	"errors"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/socks"
)

type socksDoor struct {
	*session
	req socks.Request
}

func (c *session) serveSOCKS() {
	j := c.server.newJob(&c.visitor, journal.DoorSOCKS5)
	var auth socks.Authenticator
	if j.needsPassword() && c.refusal == nil {
		auth = func(user, password string) error {
			j.credentials = credentials{user, password, true}
			return j.authenticate()
		}
	}
	req, err := socks.Accept(c.wire.Reader, c.conn, auth)
	if req.Version == 4 {
		j.entry.Door = journal.DoorSOCKS4
	}
	if err != nil {
		j.finish(socksFailure(err))
		sock.Linger(c.conn)
		return
	}
	door := socksDoor{c, req}
	if req.Command == socks.UDPAssociate {
		j.associate(door)
		return
	}
	host, err := hostname.Normalize(req.Host)
	if err == nil && req.Port == 0 {
		err = errors.New("port 0 is no destination")
	}
	if err != nil {
		j.refuseTunnel(door, fault.BadRequest.Errorf("%w", err))
		return
	}
	j.tunnel(c.ctx, door, host, req.Port)
}

func socksFailure(err error) error {
	switch {
	case errors.Is(err, socks.ErrAuthRequired):
		return access.ErrMissing
	case errors.Is(err, socks.ErrUnsupported):
		return fault.Unsupported.Errorf("%w", err)
	case fault.Timeout.Has(err):
		return fault.SlowClient.Errorf("the SOCKS request did not arrive in time (--handshake-timeout)")
	}
	return fault.From(err, fault.BadRequest)
}

// accept leaves the bound address zero: clients do not use it, and it would tell them about the proxy's network.
func (d socksDoor) accept(*dial.Route) (handover, error) {
	d.allowReply()
	return d.handOver(), d.req.Reply(d.conn, socks.Succeeded, netip.AddrPort{})
}

func (d socksDoor) refuse(failure *fault.Error) {
	d.allowReply()
	if d.req.Reply(d.conn, socks.Code(failure.SOCKS), netip.AddrPort{}) == nil {
		sock.Linger(d.conn)
	}
}
