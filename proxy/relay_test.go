package proxy_test

// An open tunnel: how it carries bytes, half-closes and resets.

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestTunnelCarriesBulkBothWays(t *testing.T) {
	const size = 6 << 20
	data := make([]byte, size)
	rand.NewChaCha8([32]byte{}).Read(data)
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		tunnel := f.echoTunnel(door)
		go func() {
			io.Copy(tunnel, io.LimitReader(bytes.NewReader(data), size))
			tunnel.CloseWrite()
		}()

		if tunnel.readToEnd() != string(data) {
			t.Error("the echo differs")
		}
		f.awaitLog(fmt.Sprintf(`"sent":%d,"received":%d`, size, size), `"outcome":"ok"`)
	})
}

func TestHalfCloseFromTheClient(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		port := f.TCP(func(conn *net.TCPConn) {
			all, _ := io.ReadAll(conn)
			fmt.Fprintf(conn, "got %s", all)
		})
		tunnel := f.tunnel(door, loopback(port))

		tunnel.send("hi")
		tunnel.halfClose()
		labtest.Equal(t, "from the server", tunnel.readToEnd(), "got hi")
	})
}

func TestHalfCloseFromTheServer(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		received := make(chan string, 1)
		port := f.TCP(func(conn *net.TCPConn) {
			fmt.Fprint(conn, "bye")
			conn.CloseWrite()
			all, _ := io.ReadAll(conn)
			received <- string(all)
		})
		tunnel := f.tunnel(door, loopback(port))

		labtest.Equal(t, "from the server", tunnel.readToEnd(), "bye")
		if door == "connect-h2" {
			return // net/http ends both halves of a stream together
		}
		tunnel.send("still here")
		tunnel.halfClose()
		labtest.Equal(t, "from the client", labtest.Receive(t, "the client's half ends", received), "still here")
	})
}

func TestResetReachesAClientThatOnlyWrites(t *testing.T) {
	forEachDoor(t, relayDoors, func(t *testing.T, f *fixture, door string) {
		var download, upload flood
		stalled, noteStall := context.WithCancel(t.Context())
		defer noteStall()
		port := f.TCP(func(conn *net.TCPConn) {
			go download.writeTo(conn)
			<-stalled.Done()
			conn.SetLinger(0) // which turns the close into a reset
		})
		tunnel := f.tunnel(door, loopback(port))
		uploadErr := make(chan error, 1)
		go func() { uploadErr <- upload.writeTo(tunnel) }()

		f.awaitStall(&download)
		noteStall()

		err := labtest.Receive(t, "the client's write fails", uploadErr)
		labtest.Equal(t, "it failed only at the test's own deadline", os.IsTimeout(err), false)
		f.awaitLog(`"outcome":"terminated"`)
	})
}
