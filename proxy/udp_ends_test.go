package proxy_test

// How a UDP flow ends, and what the log says.

import (
	"net"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// echoFlow opens a flow to a new udpEchoServer, and has one datagram echoed.
func (f *fixture) echoFlow(door string) udpFlow {
	f.T.Helper()
	port, _ := f.udpEchoServer()
	f.Zone("a.test A 127.0.0.1")
	flow, err := f.tryFlow(door, hostPort("a.test", port))
	labtest.Check(f.T, err)
	labtest.Check(f.T, flow.send([]byte("x")))
	_, err = flow.receive()
	labtest.Check(f.T, err)
	return flow
}

func TestClosedFlowIsEndedByTheClient(t *testing.T) {
	forEachUDPDoor(t, func(_ *testing.T, f *fixture, door string) {
		f.echoFlow(door).close()
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

func TestResetFlowIsNoFailure(t *testing.T) {
	f := newFixture(t)
	flow := f.echoFlow("connect-udp h1").(capsuleFlow)
	ends{client: flow.conn}.resetClient()
	f.awaitLog(`"ended_by":"client","outcome":"ok"`)
}

func TestShutdownEndsAFlow(t *testing.T) {
	forEachUDPDoor(t, func(_ *testing.T, f *fixture, door string) {
		f.echoFlow(door)
		f.server.Close()
		f.awaitLog(`"ended_by":"proxy","outcome":"shutdown"`)
	})
}

func TestIdleFlowIsNoFailure(t *testing.T) {
	f := newFixture(t)
	f.cfg.IdleTimeout = 50 * time.Millisecond
	_, err := f.tryFlow("connect-udp h1", f.listenUDP().LocalAddr().String())
	labtest.Check(t, err)
	f.awaitLog(`"ended_by":"proxy","outcome":"ok"`)
}

func TestPortUnreachableEndsAFlow(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		// A socket that is connected elsewhere holds the port, and takes nothing from the proxy.
		holder, err := net.Dial("udp", f.listenUDP().LocalAddr().String())
		labtest.Check(t, err)
		defer holder.Close()
		flow, err := f.tryFlow(door, holder.LocalAddr().String())
		labtest.Check(t, err)

		labtest.Check(t, flow.send([]byte("x")))
		f.awaitLog(`"ended_by":"server","outcome":"refused"`)
	})
}

func TestPayloadThatIPv4CannotHoldIsDroppedAlone(t *testing.T) {
	flow := newFixture(t).echoFlow("connect-udp h1")
	labtest.Check(t, flow.send(make([]byte, 65527)))
	labtest.Check(t, flow.send([]byte("small")))
	echo, err := flow.receive()
	labtest.Check(t, err)
	labtest.Equal(t, "the echo", string(echo), "small")
}

func TestPayloadThatUDPCannotHoldEndsAFlow(t *testing.T) {
	f := newFixture(t)
	f.echoFlow("connect-udp h1").send(make([]byte, 65528))
	f.awaitLog(`"ended_by":"client","outcome":"bad_request"`)
}
