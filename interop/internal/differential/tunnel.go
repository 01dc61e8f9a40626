package differential

// Scripts for the two ends of a tunnel.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
)

// A pipe is one end of a TCP connection or of a tunnel.
type pipe interface {
	io.ReadWriteCloser
	CloseWrite() error
	reset()
}

type socketPipe struct{ net.Conn }

func (s socketPipe) reset() { reset(s.Conn) }

func (s socketPipe) CloseWrite() error {
	closeWrite(s.Conn)
	return nil
}

// A tunnelWay connects a client to a port of loopback.
type tunnelWay struct {
	open func(ctx context.Context, port int) (pipe, error)
	// accept, if set, is the server's part in that.
	accept func(net.Conn) error
}

type tunnelScript struct{ client, server tunnelPart }

// A tunnelPart is what one end does. It reads to the end meanwhile, unless it closes or resets first.
type tunnelPart struct {
	sends  payload
	waits  cue
	closes bool // both directions when it has sent, and not only its own
}

// A cue is what an end waits for before it sends.
type cue string

const (
	forNothing  cue = "nothing"
	forAllBytes cue = "all bytes"
	forTheEnd   cue = "the end"
)

const (
	bytesAtServer aspect = "at the server"
	bytesAtClient aspect = "at the client"
)

func (d dice) tunnelScript() *tunnelScript {
	first := tunnelPart{sends: d.payload(d.size()), waits: forNothing}
	second := tunnelPart{sends: d.payload(d.size()), waits: pick(d, forNothing, forAllBytes, forTheEnd)}
	// An end that closes with bytes unread causes a reset.
	second.closes = second.waits == forTheEnd && d.oneIn(2)
	switch d.IntN(6) {
	case 0: // one sends and goes
		first.closes = true
		second = tunnelPart{waits: forTheEnd}
	case 1: // one resets
		first.sends = d.payload(1 + d.size())
		d.cut(&first.sends)
		first.sends.cut.reset = true
		second = tunnelPart{waits: forTheEnd, closes: true}
	case 2: // one answers a half-close with a part, and resets
		second = tunnelPart{sends: d.payload(1 + d.size()), waits: forTheEnd}
		d.cut(&second.sends)
		second.sends.cut.reset = true
	}
	if d.oneIn(2) {
		return &tunnelScript{client: first, server: second}
	}
	return &tunnelScript{client: second, server: first}
}

func (s *tunnelScript) String() string {
	return fmt.Sprintf("client: %v\nserver: %v", s.client, s.server)
}

func (p tunnelPart) String() string {
	return fmt.Sprintf("waits for %s, sends %v; closes: %v", p.waits, p.sends, p.closes)
}

// hearsAll reports whether the end stays until the other has ended.
func (p tunnelPart) hearsAll() bool {
	leavesEarly := (p.closes || p.sends.cut != nil) && p.waits != forTheEnd
	return !leavesEarly
}

// run plays the script, and returns how that differed from what was meant.
func (s *tunnelScript) run(ctx context.Context, way tunnelWay) []difference {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return []difference{{aspect: connecting, got: err.Error()}}
	}
	defer listener.Close()
	context.AfterFunc(ctx, func() { listener.Close() })
	client, err := way.open(ctx, listener.Addr().(*net.TCPAddr).Port)
	if err != nil {
		return []difference{{aspect: connecting, got: err.Error()}}
	}
	defer client.Close()
	server, err := listener.Accept()
	if err != nil {
		return []difference{{aspect: connecting, got: err.Error()}}
	}
	defer server.Close()
	context.AfterFunc(ctx, func() { server.Close() })
	if way.accept != nil {
		if err := way.accept(server); err != nil {
			return []difference{{aspect: connecting, got: err.Error()}}
		}
	}

	var seen record
	var running sync.WaitGroup
	up, down := newTransfer(s.client.sends), newTransfer(s.server.sends)
	running.Go(func() { seen.note(bytesAtClient, s.client.perform(ctx, client, up, down)) })
	seen.note(bytesAtServer, s.server.perform(ctx, socketPipe{server}, down, up))
	running.Wait()

	want := findings{}
	if s.client.hearsAll() {
		want[bytesAtClient] = down.want()
	}
	if s.server.hearsAll() {
		want[bytesAtServer] = up.want()
	}
	differences := seen.compare(want)
	for i := range differences {
		differences[i].tunnel = s
	}
	return differences
}

// perform returns what the end has received.
func (p tunnelPart) perform(ctx context.Context, conn pipe, out, in *transfer) (received string) {
	stop := context.AfterFunc(ctx, conn.reset)
	defer stop()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		received = in.receive(ctx, conn)
		in.markArrived()
	}()
	switch p.waits {
	case forAllBytes:
		<-in.arrived
	case forTheEnd:
		<-ended
	default:
	}
	err := out.send(ctx, conn)
	switch {
	case errors.Is(err, errCut):
		conn.reset()
	case p.closes:
		conn.Close()
	default:
		conn.CloseWrite()
	}
	<-ended
	return received
}
