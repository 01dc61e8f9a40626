package proxy_test

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A flood fills every buffer between its writers and a peer that does not read.
type flood struct{ writes atomic.Int64 }

// writeTo writes until a write fails, and returns that error.
func (fl *flood) writeTo(w io.Writer) error {
	block := make([]byte, 32<<10)
	for {
		if _, err := w.Write(block); err != nil {
			return err
		}
		fl.writes.Add(1)
	}
}

// awaitStall returns when the flood no longer moves. Nothing announces that the last buffer is full, so it counts round
// trips through the proxy in which nothing was written: unlike a clock, those slow down with the machine. If the flood
// never stalls, the probe's deadline ends the test.
func (f *fixture) awaitStall(fl *flood) {
	f.T.Helper()
	const enough = 40
	probe := f.echoTunnel("connect")
	var lastWrites int64
	for quietRoundTrips := 0; quietRoundTrips < enough; {
		time.Sleep(labtest.PollInterval)
		probe.expectEcho("x")
		quietRoundTrips++
		writes := fl.writes.Load()
		if writes == 0 || writes != lastWrites {
			lastWrites = writes
			quietRoundTrips = 0
		}
	}
}
