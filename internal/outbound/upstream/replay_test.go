package upstream

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"

	"golang.org/x/sync/semaphore"
	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

type testBody struct {
	io.Reader
	ready bool
}

func (testBody) Trailer() message.Header { return nil }
func (b testBody) Ready() bool           { return b.ready }

// Whenever rewind allows another try, that try reads the whole body; it always does for a body that was promised to be
// kept; and the budget gets back what was claimed.
func TestRewoundBodyIsWhole(t *testing.T) {
	random := make([]byte, 2*maxReplay)
	rand.NewChaCha8([32]byte{}).Read(random)
	labtest.Property(t, func(t *rapid.T) {
		content := random[:rapid.IntRange(0, len(random)).Draw(t, "size")]
		length := rapid.SampledFrom([]int64{message.Unknown, int64(len(content))}).Draw(t, "length")
		room := rapid.Int64Range(0, 2*maxReplay).Draw(t, "budget")
		budget := semaphore.NewWeighted(room)
		body := newReplayBody(testBody{bytes.NewReader(content), rapid.Bool().Draw(t, "ready")}, length, budget)
		_, promised := body.wholeSize(length)

		for range rapid.IntRange(0, 3).Draw(t, "failed tries") {
			io.CopyN(io.Discard, body.newReader(), rapid.Int64Range(0, int64(len(content))+1).Draw(t, "read"))
			if body.rewind() {
				continue
			}
			if promised {
				t.Fatal("a body that was to be kept cannot be sent again")
			}
			return
		}
		last := body.newReader()
		var got bytes.Buffer
		io.CopyN(&got, last, rapid.Int64Range(0, int64(len(content))).Draw(t, "read before the response"))
		body.stopKeeping()
		io.Copy(&got, last)

		if !bytes.Equal(got.Bytes(), content) {
			t.Errorf("the last try read %d other bytes", got.Len())
		}
		if !budget.TryAcquire(room) {
			t.Error("a claim was not given back")
		}
	})
}

// A readerFunc is a source that a test can stop in the middle of a read.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestWhatAFailedTryGetsLateGoesToTheNext(t *testing.T) {
	waiting, arrives := make(chan struct{}), make(chan struct{})
	source := readerFunc(func(p []byte) (int, error) {
		close(waiting)
		<-arrives
		return copy(p, "late"), io.EOF
	})
	body := newReplayBody(testBody{Reader: source}, message.Unknown, semaphore.NewWeighted(0))
	failed := body.newReader()
	go io.Copy(io.Discard, failed)
	<-waiting

	labtest.Equal(t, "can be sent again", body.rewind(), true)
	next := body.newReader()
	labtest.Equal(t, "ready", next.Ready(), false)
	close(arrives)

	got, err := io.ReadAll(next)
	labtest.Check(t, err)
	labtest.Equal(t, "body", string(got), "late")
}

func TestSmallBodyThatHasArrivedIsReadBeforeItIsSent(t *testing.T) {
	source := message.Local(0, "", "hi").Body
	body := newReplayBody(source, 2, semaphore.NewWeighted(replayBudget))

	left, _ := io.ReadAll(source)
	sent, _ := io.ReadAll(body.newReader())
	if len(left) > 0 || string(sent) != "hi" {
		t.Errorf("%q is left with the client, and %q would be sent", left, sent)
	}
}
