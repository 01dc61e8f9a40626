package inbound

import (
	"errors"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/socks"
)

// A socksClient answers the one request of a SOCKS session.
type socksClient struct {
	*session
	req socks.Request
}

func (s *session) serveSOCKS() {
	c := s.handler.newCall(&s.peer, journal.DoorSOCKS5)
	req, err := socks.Accept(s.wire.Reader, s.conn, socksAuthenticator(c.Request))
	if req.Version == 4 {
		c.Entry.Door = journal.DoorSOCKS4
	}
	if err != nil {
		c.Finish(socksFailure(err))
		sock.Linger(s.conn)
		return
	}

	client := socksClient{s, req}
	if req.Command == socks.UDPAssociate {
		client.serveAssociate(c)
		return
	}
	host, err := hostname.Normalize(req.Host)
	if err == nil && req.Port == 0 {
		err = errors.New("port 0 is no destination")
	}
	if err != nil {
		c.refuseTunnel(client, fault.BadRequest.Errorf("%w", err))
		return
	}
	c.Absolute = hostname.IsAbsolute(req.Host)
	s.handler.serveTunnel(s.ctx, c, host, req.Port, client)
}

// socksAuthenticator returns nil if no password is to be asked for. A client that is refused anyway is not asked, so that
// it gets as far as the reply that says why.
func socksAuthenticator(req *core.Request) socks.Authenticator {
	if !req.NeedsPassword() || req.Client.Refusal != nil {
		return nil
	}
	return func(user, password string) error {
		req.Client.Credentials = access.Credentials{User: user, Password: password, Given: true}
		return req.Authenticate()
	}
}

func socksFailure(err error) error {
	switch {
	case errors.Is(err, socks.ErrAuthRequired):
		return access.ErrNoPassword
	case errors.Is(err, socks.ErrUnsupported):
		return fault.Unsupported.Errorf("%w", err)
	case fault.Timeout.Has(err):
		return fault.SlowClient.Errorf("the SOCKS request did not arrive in time (--handshake-timeout)")
	}
	return fault.FromClient(err, fault.BadRequest)
}

// Accept implements core.TunnelClient. It leaves the bound address zero: clients do not use it, and it would tell them
// about the proxy's network.
func (c socksClient) Accept(string) (core.ClientConn, error) {
	c.renewWriteDeadline()
	return c.handOver(), c.req.Reply(c.conn, socks.Succeeded, netip.AddrPort{})
}

func (c socksClient) refuse(failure *fault.Error) {
	c.renewWriteDeadline()
	if err := c.req.Reply(c.conn, socks.Code(failure.SOCKS), netip.AddrPort{}); err == nil {
		sock.Linger(c.conn)
	}
}
