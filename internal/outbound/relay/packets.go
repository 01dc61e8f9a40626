package relay

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A PacketConn is the client's end of a UDP flow.
type PacketConn interface {
	ReadPacket() ([]byte, error)
	WritePacket([]byte) error
	io.Closer
}

// Packets moves datagrams between a client and a connected UDP socket, and closes both before it returns. A flow has no
// orderly end, so it is no error that the client leaves or the flow falls idle.
func Packets(
	ctx context.Context, client PacketConn, server net.Conn, sent, received *atomic.Int64, idle time.Duration,
) (endedBy fault.Party, err error) {
	ctx, end := context.WithCancelCause(ctx)
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(closed)
		client.Close()
		server.Close()
	})
	// A timer and not a read deadline, which would not interrupt a blocked write to the client.
	idleTimer := time.AfterFunc(idle, func() { end(fault.ErrIdle) })
	defer idleTimer.Stop()

	toClientDone := make(chan struct{})
	go func() {
		defer close(toClientDone)
		defer fault.Contain(end)
		buf := make([]byte, math.MaxUint16)
		for ctx.Err() == nil {
			if err := packetToClient(client, server, buf, received); err != nil {
				end(err)
			}
			idleTimer.Reset(idle)
		}
	}()
	for ctx.Err() == nil {
		if err := packetToServer(client, server, sent); err != nil {
			end(err)
		}
		idleTimer.Reset(idle)
	}
	<-closed
	<-toClientDone
	return flowOutcome(context.Cause(ctx))
}

// A serverError is an error of the UDP socket, such as ICMP's "port unreachable" causes.
type serverError struct{ error }

func flowOutcome(cause error) (fault.Party, error) {
	if failure, ok := errors.AsType[serverError](cause); ok {
		return fault.Server, failure.error
	}
	switch fault.From(cause, fault.ClientGone).Kind {
	case fault.Idle:
		return fault.Proxy, nil
	case fault.Shutdown, fault.Revoked, fault.Expired, fault.Internal:
		return fault.Proxy, cause
	case fault.BadRequest:
		return fault.Client, cause
	}
	return fault.Client, nil
}

func packetToClient(client PacketConn, server net.Conn, buf []byte, count *atomic.Int64) error {
	n, err := server.Read(buf)
	if fault.DatagramLost(err) { // an earlier one, of which a router has complained
		return nil
	}
	if err != nil {
		return serverError{err}
	}
	count.Add(int64(n))
	return client.WritePacket(buf[:n])
}

func packetToServer(client PacketConn, server net.Conn, count *atomic.Int64) error {
	payload, err := client.ReadPacket()
	if errors.Is(err, connect.ErrPayloadTooLarge) {
		return fault.BadRequest.Errorf("%w", err)
	}
	if err != nil {
		return err
	}
	count.Add(int64(len(payload)))
	_, err = server.Write(payload)
	if fault.DatagramLost(err) { // the error may be about an earlier datagram, and then this one was not tried
		_, err = server.Write(payload)
	}
	if err != nil && !fault.DatagramLost(err) {
		return serverError{err}
	}
	return nil
}
