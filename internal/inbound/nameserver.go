package inbound

import (
	"context"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// DNS is the way in for the queries of a NamingListener's clients.
type DNS interface {
	// Exchange answers a query in wire form, as DNS over HTTPS would. It returns nil if there is no reply to give.
	Exchange(client netip.AddrPort, query []byte) []byte
	// Nonexistent reports whether a host is known not to exist. It looks up no host that is denied.
	Nonexistent(ctx context.Context, client netip.AddrPort, host string) bool
	// NoteLookup takes a host that a client has looked up without connecting to it. If the host is denied, that gets an
	// entry in the journal.
	NoteLookup(client netip.AddrPort, host string)
}

type dnsDoor struct{ handler *Handler }

func (d dnsDoor) newCall(ctx context.Context, client netip.AddrPort) call {
	return d.handler.newCall(&peer{ctx: ctx, client: access.Client{Addr: client}}, journal.DoorDNS)
}

func (d dnsDoor) Exchange(client netip.AddrPort, query []byte) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), d.handler.settings().HandshakeTimeout)
	defer cancel()
	c := d.newCall(ctx, client)
	defer fault.Contain(c.Finish)

	var reply dnsReply
	if err := c.settings.Engine.DNS.Serve(ctx, c.Request, query, &reply); err != nil {
		c.Finish(err)
	}
	return reply
}

func (d dnsDoor) Nonexistent(ctx context.Context, client netip.AddrPort, host string) bool {
	c := d.newCall(ctx, client)
	defer fault.Contain(c.Finish)
	return c.settings.Engine.DNS.Nonexistent(ctx, c.Request, host)
}

func (d dnsDoor) NoteLookup(client netip.AddrPort, host string) {
	c := d.newCall(context.Background(), client)
	c.settings.Engine.DNS.NoteLookup(c.Request, host)
}

// A dnsReply keeps the message that it is given.
type dnsReply []byte

var _ core.DNSClient = (*dnsReply)(nil)

func (r *dnsReply) Reply(message []byte, _ time.Duration) error {
	*r = message
	return nil
}
