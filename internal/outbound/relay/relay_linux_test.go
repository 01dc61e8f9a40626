package relay

import (
	"bytes"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// overEachMover runs a test with the two far ends of a tunnel, moved by events and then by goroutines.
func overEachMover(t *testing.T, test func(t *testing.T, client, server *net.TCPConn, done <-chan error)) {
	for name, network := range map[string]sock.Network{"events": sock.NewNetwork(), "goroutines": sock.Portable{}} {
		t.Run(name, func(t *testing.T) {
			l, err := network.Listen("127.0.0.1:0")
			labtest.Check(t, err)
			defer l.Close()
			connect := func() (*net.TCPConn, Side) {
				far, err := net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr))
				labtest.Check(t, err)
				t.Cleanup(func() { far.Close() })
				far.SetDeadline(time.Now().Add(labtest.Patience))
				near, err := l.Accept()
				labtest.Check(t, err)
				return far, Side{Conn: near, Count: new(atomic.Int64)}
			}
			client, clientSide := connect()
			server, serverSide := connect()
			var r Relay
			defer r.Close()
			done := make(chan error, 1)
			r.Start(Tunnel{Client: clientSide, Server: serverSide, Idle: time.Hour, Done: func(err error) { done <- err }})
			test(t, client, server, done)
		})
		network.Close()
	}
}

func TestSlowReaderLosesNothing(t *testing.T) {
	overEachMover(t, func(t *testing.T, client, server *net.TCPConn, done <-chan error) {
		data := bytes.Repeat([]byte("0123456789abcdefg"), 1<<20)
		go func() { server.Write(data); server.Close() }()
		time.Sleep(100 * time.Millisecond) // for every buffer to fill
		client.CloseWrite()
		if got, err := io.ReadAll(client); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%d of %d bytes, %v", len(got), len(data), err)
		}
		labtest.Check(t, <-done)
	})
}

func TestLastWordsArriveBeforeTheReset(t *testing.T) {
	overEachMover(t, func(t *testing.T, client, server *net.TCPConn, done <-chan error) {
		client.Write([]byte("never read"))
		server.Read(make([]byte, 1))
		server.Write([]byte("why"))
		server.Close() // with input unread, which resets
		if got, err := io.ReadAll(client); string(got) != "why" || err == nil || <-done == nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

// Telnet and FTP send urgent data, which cuts a read short and stops a splice.
func TestUrgentDataDoesNotStallOrEndATunnel(t *testing.T) {
	overEachMover(t, func(t *testing.T, client, server *net.TCPConn, _ <-chan error) {
		raw, err := client.SyscallConn()
		labtest.Check(t, err)
		for _, size := range []int{1, 1 << 20} {
			go func() {
				client.Write(make([]byte, size))
				raw.Write(func(fd uintptr) bool { return syscall.Sendto(int(fd), []byte("!"), syscall.MSG_OOB, nil) == nil })
				client.Write([]byte("after"))
			}()
			got := make([]byte, size+len("after"))
			if _, err := io.ReadFull(server, got); err != nil || !bytes.HasSuffix(got, []byte("after")) {
				t.Fatalf("after %d bytes: %v", size, err)
			}
		}
	})
}
