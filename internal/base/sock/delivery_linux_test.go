package sock

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// fillQueue writes until the peer, which does not read, has left some bytes unacknowledged. It returns how many it wrote.
func fillQueue(t *testing.T, conn net.Conn) (written int64) {
	const moreThanInFlight = 1 << 20
	block := make([]byte, 64<<10)
	labtest.Eventually(t, "the send queue fills", func() bool {
		conn.SetWriteDeadline(time.Now().Add(10 * time.Millisecond))
		n, err := conn.Write(block)
		written += int64(n)
		left, _ := Unacked(conn)
		return left > moreThanInFlight || (left > 0 && errors.Is(err, os.ErrDeadlineExceeded))
	})
	conn.SetWriteDeadline(time.Time{})
	return written
}

func TestResetIsNeverReadAsEOF(t *testing.T) {
	for name, takeError := range map[string]func(net.Conn) bool{
		"Err":  func(conn net.Conn) bool { return Err(conn) != nil },
		"Peek": func(conn net.Conn) bool { return Peek(conn) == Ended },
		"Write": func(conn net.Conn) bool {
			_, err := conn.Write([]byte("x"))
			return err != nil
		},
		"Read": func(conn net.Conn) bool {
			_, err := conn.Read(make([]byte, 1))
			return err != nil
		},
	} {
		t.Run("after "+name, func(t *testing.T) {
			forEachNetwork(t, func(t *testing.T, network Network) {
				a, b := connectedPair(t, network)
				Reset(a)
				labtest.Eventually(t, "the reset shows", func() bool { return takeError(b) })
				_, err := io.Copy(io.Discard, b)
				labtest.Equal(t, "a read reports it", errors.Is(err, syscall.ECONNRESET), true)
				labtest.Equal(t, "Err reports it", errors.Is(Err(b), syscall.ECONNRESET), true)
			})
		})
	}
}

func TestResetIsNotReadAsEOFDuringAWrite(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		for range 200 {
			a, b := connectedPair(t, network)
			go func() {
				for err := error(nil); err == nil; {
					_, err = b.Write([]byte("x"))
				}
			}()
			go Reset(a)
			if _, err := b.Read(make([]byte, 1)); err == io.EOF {
				t.Fatal("the read saw a clean end")
			}
			b.Close()
		}
	})
}

func TestCloseStaysACleanEndWhenAWriteFails(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, b := connectedPair(t, network)
		a.Write([]byte("all"))
		a.Close()
		labtest.Check(t, Err(b))

		b.Write([]byte("too late"))
		labtest.Eventually(t, "the reset shows", func() bool { return StoppedReading(Err(b)) })
		got, err := io.ReadAll(b)
		labtest.Check(t, err)
		labtest.Equal(t, "data", string(got), "all")
	})
}

func TestProgressShowsAPeerThatDrainsTheQueue(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, b := connectedPair(t, network)
		written := fillQueue(t, a)
		before := Progress(a)
		_, err := io.CopyN(io.Discard, b, written)
		labtest.Check(t, err)
		labtest.Eventually(t, "progress shows", func() bool { return Progress(a) != before })
	})
}

func TestResetAfterAwaitAckLosesNothing(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, b := connectedPair(t, network)
		written := fillQueue(t, a)
		go func() {
			AwaitAck(a, labtest.Patience)
			Reset(a)
		}()
		read, err := io.Copy(io.Discard, b)
		labtest.Equal(t, "bytes", read, written)
		labtest.Equal(t, "then a reset", errors.Is(err, syscall.ECONNRESET), true)
	})
}

func TestAwaitAckGivesUpOnAPeerThatTakesNothing(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, _ := connectedPair(t, network)
		fillQueue(t, a)
		AwaitAck(a, 10*time.Millisecond)
		left, _ := Unacked(a)
		labtest.Equal(t, "bytes are left", left > 0, true)
	})
}

func TestLingerOutlastsAReaderThatPausesAndWrites(t *testing.T) {
	forEachNetwork(t, func(t *testing.T, network Network) {
		a, b := connectedPair(t, network)
		written := fillQueue(t, a)
		go func() {
			LingerWhileDraining(a, labtest.Patience)
			a.Close()
		}()
		time.Sleep(blindWait + 2*maxPollInterval) // the pause itself: any longer one has the same outcome
		b.Write([]byte("more"))
		read, err := io.Copy(io.Discard, b)
		labtest.Check(t, err)
		labtest.Equal(t, "bytes", read, written)
	})
}
