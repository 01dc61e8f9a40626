package core

import (
	"net"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
)

// A ClientConn is a client's connection that its way in has given up. The new owner closes it, and then calls Release.
type ClientConn struct {
	Conn    net.Conn
	Early   []byte // already read from Conn
	Release func() // ends its count against the limits
}

func (c ClientConn) close() {
	c.Conn.Close()
	c.Release()
}

// A joiner hands a client and its server to the relay.
type joiner struct {
	relay       *relay.Relay
	idleTimeout time.Duration
}

// join returns at once. The tunnel keeps only the entry, so that an idle one is small and holds no old configuration.
func (j joiner) join(req *Request, client ClientConn, server relay.Side) {
	entry, journal, release := req.Entry, req.journal, client.Release
	server.Count = &entry.Received
	journal.Open(entry)
	tunnel := j.relay.Prepare(relay.Tunnel{
		Client: relay.Side{Conn: client.Conn, Early: client.Early, Count: &entry.Sent, Watch: watchServerName(req)},
		Server: server,
		Idle:   j.idleTimeout,
	})
	done := func(endedBy fault.Party, err error) {
		defer release()
		journal.CloseRelayed(entry, endedBy, err)
	}
	grant := req.goLive(tunnel.Handle())
	if grant == nil {
		tunnel.Start(done)
		return
	}
	tunnel.Start(func(endedBy fault.Party, err error) {
		grant.Release()
		done(endedBy, err)
	})
}
