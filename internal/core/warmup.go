package core

import (
	"slices"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
)

// A warmup is the dial race that a tunnel has run for the requests inside it. The tunnel has no entry in the log, so the race
// goes on the entry of the first request, if that takes the connection which won.
type warmup struct {
	tunnel *journal.Entry
	passed atomic.Bool
}

// passTo is called once the request has its connection. It does nothing on nil.
func (w *warmup) passTo(entry *journal.Entry) {
	isFirst := w != nil && !w.passed.Swap(true)
	if !isFirst || !entry.Reused || len(entry.Attempts) > 0 {
		return
	}
	madeItsConnection := func(a dial.Attempt) bool {
		return a.Won && a.Transport == entry.Route.Transport && a.Authority() == entry.Route.Authority()
	}
	if !slices.ContainsFunc(w.tunnel.Attempts, madeItsConnection) {
		return
	}
	entry.Reused = false
	entry.Attempts = w.tunnel.Attempts
	later := entry.Start.Sub(w.tunnel.Start) // attempts are shown from their entry's start
	for i := range entry.Attempts {
		entry.Attempts[i].Start = entry.Attempts[i].Start.Add(later)
	}
}
