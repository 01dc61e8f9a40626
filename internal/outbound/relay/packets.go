package relay

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A PacketConn is the client's end of a UDP flow.
type PacketConn interface {
	ReadPacket() ([]byte, error)
	WritePacket([]byte) error
	io.Closer
}

// Packets moves datagrams between a client and a connected UDP socket, and closes both before it returns. Falling idle
// is how a flow usually ends, so that is no error.
func Packets(
	ctx context.Context, client PacketConn, server net.Conn, sent, received *atomic.Int64, idle time.Duration,
) error {
	ctx, end := context.WithCancelCause(ctx)
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(closed)
		client.Close()
		server.Close()
	})
	// A timer and not a read deadline, which would not interrupt a blocked write to the client.
	idleTimer := time.AfterFunc(idle, func() { end(nil) })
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
		err := packetToServer(client, server, sent)
		tooLong := errors.Is(err, syscall.EMSGSIZE) // such a datagram is lost, as on any path
		if err != nil && !tooLong {
			end(err)
		}
		idleTimer.Reset(idle)
	}
	<-closed
	<-toClientDone

	err := context.Cause(ctx)
	if errors.Is(err, io.EOF) || errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func packetToClient(client PacketConn, server net.Conn, buf []byte, count *atomic.Int64) error {
	n, err := server.Read(buf)
	if err != nil {
		return err
	}
	count.Add(int64(n))
	return client.WritePacket(buf[:n])
}

func packetToServer(client PacketConn, server net.Conn, count *atomic.Int64) error {
	payload, err := client.ReadPacket()
	if err != nil {
		return err
	}
	count.Add(int64(len(payload)))
	_, err = server.Write(payload)
	return err
}
