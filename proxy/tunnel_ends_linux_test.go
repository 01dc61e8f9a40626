package proxy_test

// Bytes that are still in the kernel's buffers when a tunnel ends, or seems idle.

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// tailSize is more than a peer's kernel takes unread, and less than the proxy's does.
const tailSize = 512 << 10

// sendTail returns when TCP has acknowledged all of tailSize bytes, so that their sender may close in any way.
func sendTail(t *testing.T, conn net.Conn, socket net.Conn) {
	t.Helper()
	_, err := conn.Write(make([]byte, tailSize))
	labtest.Check(t, err)
	labtest.Eventually(t, "all is acknowledged", func() bool {
		left, _ := sock.Unacked(socket)
		return left == 0
	})
}

// readAndChatter reads to the end, and writes after each read, as HTTP/2 and SSH do for flow control.
func readAndChatter(conn io.ReadWriter, chatter []byte) (total int, err error) {
	buf := make([]byte, 16<<10)
	for err == nil {
		var n int
		n, err = conn.Read(buf)
		total += n
		conn.Write(chatter)
	}
	return total, err
}

func TestTailArrivesThoughTheClientWritesAfterTheServerHasClosed(t *testing.T) {
	for name, chatter := range map[string][]byte{"a little": []byte("more"), "more than fits": make([]byte, 512<<10)} {
		t.Run(name, func(t *testing.T) {
			forEachWay(t, tcpWays, func(t *testing.T, _ *fixture, tunnel ends) {
				tunnel.converse()
				sendTail(t, tunnel.server, tunnel.serverTCP)
				tunnel.server.Close()

				total, _ := readAndChatter(tunnel.client, chatter)
				labtest.Equal(t, "bytes", total, tailSize)
			})
		})
	}
}

func TestTailArrivesBeforeTheServersReset(t *testing.T) {
	forEachWay(t, orderedWays, func(t *testing.T, _ *fixture, tunnel ends) {
		tunnel.converse()
		sendTail(t, tunnel.server, tunnel.serverTCP)
		tunnel.resetServer()

		total, err := countToEnd(tunnel.client)
		labtest.Equal(t, "bytes", total, tailSize)
		labtest.Equal(t, "a reset follows", err != nil, true)
	})
}

// The reset often comes before the proxy has seen that it is connected.
func TestGreetingArrivesFromAServerThatResetsAtOnce(t *testing.T) {
	const greeting = "421 too busy\r\n"
	f := newFixture(t)
	port := f.TCP(func(conn *net.TCPConn) {
		io.WriteString(conn, greeting)
		conn.SetLinger(0)
	})
	for range 100 {
		tunnel := f.tunnel("connect", loopback(port))
		tunnel.expect(greeting)
		tunnel.expectReset()
	}
}

func TestTailWaitsForAClientThatPausesAfterTheServersReset(t *testing.T) {
	const pause = 6 * time.Second // longer than a reset waits behind a stalled transfer
	forEachWay(t, []string{"connect", "portable connect"}, func(t *testing.T, _ *fixture, tunnel ends) {
		sendTail(t, tunnel.server, tunnel.serverTCP)
		tunnel.resetServer()
		time.Sleep(pause)

		total, err := countToEnd(tunnel.client)
		labtest.Equal(t, "bytes", total, tailSize)
		labtest.Equal(t, "a reset follows", err != nil, true)
	})
}

func TestTailArrivesThoughTheServerWritesAfterTheClientHasClosed(t *testing.T) {
	ways := []string{"connect", "socks5", "upgrade", "steered", "parent http", "parent https", "portable connect"}
	forEachWay(t, ways, func(t *testing.T, _ *fixture, tunnel ends) {
		tunnel.converse()
		sendTail(t, tunnel.client, tunnel.client.Conn)
		tunnel.client.Close()

		total, _ := readAndChatter(tunnel.server, []byte("more"))
		labtest.Equal(t, "bytes", total, tailSize)
	})
}

func TestTailArrivesBeforeTheClientsReset(t *testing.T) {
	ways := []string{"connect", "socks5", "upgrade", "steered", "parent http", "parent https", "portable connect"}
	forEachWay(t, ways, func(t *testing.T, _ *fixture, tunnel ends) {
		tunnel.converse()
		sendTail(t, tunnel.client, tunnel.client.Conn)
		tunnel.resetClient()

		total, err := countToEnd(tunnel.server)
		labtest.Equal(t, "bytes", total, tailSize)
		labtest.Equal(t, "a reset follows", err != nil, true)
	})
}

func TestClientResetReachesAServerThatDoesNotRead(t *testing.T) {
	ways := []string{"connect", "portable connect", "connect-tls", "connect-h2", "connect-h3"}
	forEachDoor(t, ways, func(t *testing.T, f *fixture, way string) {
		tunnel, err := f.openEnds(way)
		labtest.Check(t, err)
		var upload flood
		go upload.writeTo(tunnel.client)
		f.awaitStall(&upload)

		tunnel.resetClient()

		// If all that the client sent happens to fit in the send queue, the server is given 30 seconds to read it.
		labtest.EventuallyWithin(t, time.Minute, "the tunnel is logged", func() bool {
			return strings.Contains(f.log.String(), `"ended_by":"client","outcome":"client_gone"`)
		})
		labtest.Eventually(t, "the server's write fails", func() bool {
			_, err := tunnel.server.Write([]byte("x"))
			return err != nil
		})
	})
}

func TestResetAfterAHalfCloseEndsASilentTunnel(t *testing.T) {
	ways := []string{"connect", "portable connect", "connect-tls", "connect-h2", "connect-h3"}
	forEachWay(t, ways, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.client.halfClose()
		tunnel.server.expectEnd()
		tunnel.resetClient()
		f.awaitLog(`"ended_by":"client"`)
	})
}

// The reader takes 512 KiB in one time-out. The proxy's own writes wait for a larger part of its buffers to drain.
func TestSteadyReaderIsNotIdle(t *testing.T) {
	ways := []string{"connect", "portable connect", "connect-tls", "connect-h2", "connect-h3"}
	forEachDoor(t, ways, func(t *testing.T, base *fixture, way string) {
		labtest.WithShortTimeout(t, func(timeout time.Duration) error {
			f := base.anotherProxy()
			f.cfg.IdleTimeout = timeout
			tunnel, err := f.openEnds(way)
			if err != nil {
				return err
			}
			defer tunnel.client.Close()
			go new(flood).writeTo(tunnel.server)

			const readsPerTimeout = 16
			for range 4 * readsPerTimeout {
				if _, err := io.CopyN(io.Discard, tunnel.client, 32<<10); err != nil {
					return err
				}
				time.Sleep(timeout / readsPerTimeout)
			}
			if f.log.has(`"outcome":"idle"`) {
				return fmt.Errorf("it was cut: %s", f.log.String())
			}
			return nil
		})
	})
}
