package relay

import (
	"bytes"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A testTunnel is a running tunnel, as its two peers see it.
type testTunnel struct {
	client, server *net.TCPConn
	fromServer     *atomic.Int64 // bytes that the relay has read from the server
	done           chan error
}

// forEachCopier runs a test against the event copier, and then against the goroutine copier.
func forEachCopier(t *testing.T, test func(*testing.T, testTunnel)) {
	fast, err := sock.NewNetwork()
	labtest.Check(t, err)
	for name, network := range map[string]sock.Network{"events": fast, "goroutines": sock.Portable{}} {
		t.Run(name, func(t *testing.T) { test(t, startTunnel(t, network)) })
		network.Close()
	}
}

func startTunnel(t *testing.T, network sock.Network) testTunnel {
	l, err := network.Listen("127.0.0.1:0")
	labtest.Check(t, err)
	defer l.Close()
	client, clientSide := connectPeer(t, l)
	server, serverSide := connectPeer(t, l)

	var r Relay
	t.Cleanup(r.Close)
	done := make(chan error, 1)
	report := func(_ fault.Party, err error) { done <- err }
	r.Prepare(Tunnel{Client: clientSide, Server: serverSide, Idle: time.Hour}).Start(report)
	return testTunnel{client: client, server: server, fromServer: serverSide.Count, done: done}
}

// connectPeer returns both ends of a new connection: the peer's, and the relay's.
func connectPeer(t *testing.T, l net.Listener) (*net.TCPConn, Side) {
	peer, err := net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr))
	labtest.Check(t, err)
	t.Cleanup(func() { peer.Close() })
	peer.SetDeadline(time.Now().Add(labtest.Patience))
	accepted, err := l.Accept()
	labtest.Check(t, err)
	return peer, Side{Conn: accepted, Count: new(atomic.Int64)}
}

// peerWindowIsClosed reports whether the peer of conn has advertised a TCP receive window of zero.
func peerWindowIsClosed(t *testing.T, conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	labtest.Check(t, err)
	var info *unix.TCPInfo
	labtest.Check(t, raw.Control(func(fd uintptr) {
		info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	}))
	labtest.Check(t, err)
	return info.Snd_wnd == 0
}

func TestSlowReaderLosesNothing(t *testing.T) {
	forEachCopier(t, func(t *testing.T, tunnel testTunnel) {
		// The client reads nothing until the server has filled every buffer on the way.
		block := bytes.Repeat([]byte("0123456789abcdefg"), 1<<16)
		var stop atomic.Bool
		blocksSent := make(chan int, 1)
		go func() {
			defer tunnel.server.Close()
			blocks := 0
			for !stop.Load() {
				if _, err := tunnel.server.Write(block); err != nil {
					break
				}
				blocks++
			}
			blocksSent <- blocks
		}()
		lastCount := int64(-1)
		labtest.Eventually(t, "back-pressure reaches the server", func() bool {
			count := tunnel.fromServer.Load()
			stalled := count > 0 && count == lastCount
			lastCount = count
			return stalled && peerWindowIsClosed(t, tunnel.server)
		})
		stop.Store(true)

		tunnel.client.CloseWrite()
		got, err := io.ReadAll(tunnel.client)
		labtest.Check(t, err)
		want := bytes.Repeat(block, <-blocksSent)
		if !bytes.Equal(got, want) {
			t.Errorf("the %d bytes received differ from the %d sent", len(got), len(want))
		}
		labtest.Check(t, <-tunnel.done)
	})
}

func TestDataSentBeforeAResetArrives(t *testing.T) {
	forEachCopier(t, func(t *testing.T, tunnel testTunnel) {
		tunnel.client.Write([]byte("never read"))
		tunnel.server.Read(make([]byte, 1))
		tunnel.server.Write([]byte("why"))
		tunnel.server.Close() // with input unread, which sends a reset

		got, err := io.ReadAll(tunnel.client)
		labtest.Equal(t, "data", string(got), "why")
		if err == nil {
			t.Fatal("the client saw a clean end")
		}
		if err := <-tunnel.done; err == nil {
			t.Error("the tunnel ended without an error")
		}
	})
}

// Telnet and FTP send urgent data, which cuts a read short and stops a splice.
func TestUrgentDataDoesNotStallOrEndATunnel(t *testing.T) {
	forEachCopier(t, func(t *testing.T, tunnel testTunnel) {
		raw, err := tunnel.client.SyscallConn()
		labtest.Check(t, err)
		sendUrgentByte := func(fd uintptr) (done bool) {
			return syscall.Sendto(int(fd), []byte("!"), syscall.MSG_OOB, nil) == nil
		}
		for _, size := range []int{1, 1 << 20} {
			go func() {
				tunnel.client.Write(make([]byte, size))
				raw.Write(sendUrgentByte)
				tunnel.client.Write([]byte("after"))
			}()
			got := make([]byte, size+len("after"))
			_, err := io.ReadFull(tunnel.server, got)
			if err != nil || !bytes.HasSuffix(got, []byte("after")) {
				t.Fatalf("after %d bytes: %v", size, err)
			}
		}
	})
}
