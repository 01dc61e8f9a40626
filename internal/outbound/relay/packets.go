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
func Packets(ctx context.Context, client PacketConn, server net.Conn, sent, received *atomic.Int64, idle time.Duration) error {
	ctx, end := context.WithCancelCause(ctx)
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(closed)
		client.Close()
		server.Close()
	})
	clock := time.AfterFunc(idle, func() { end(nil) }) // not a deadline, which a write to the client would not notice
	defer clock.Stop()
	touch := func() { clock.Reset(idle) }

	inbound := make(chan struct{})
	go func() {
		defer close(inbound)
		defer fault.Contain(end)
		for buf := make([]byte, math.MaxUint16); ctx.Err() == nil; touch() {
			n, err := server.Read(buf)
			if err == nil {
				received.Add(int64(n))
				err = client.WritePacket(buf[:n])
			}
			if err != nil {
				end(err)
			}
		}
	}()
	for ; ctx.Err() == nil; touch() {
		payload, err := client.ReadPacket()
		if err == nil {
			sent.Add(int64(len(payload)))
			_, err = server.Write(payload)
		}
		if err != nil && !errors.Is(err, syscall.EMSGSIZE) { // one that is too long is lost, as on any path
			end(err)
		}
	}
	<-closed
	<-inbound
	if err := context.Cause(ctx); !errors.Is(err, io.EOF) && !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
