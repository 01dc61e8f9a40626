package admin

import (
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
)

type attemptOutcome string

const (
	attemptWon       attemptOutcome = "won"
	attemptFailed    attemptOutcome = "failed"
	attemptOvertaken attemptOutcome = "overtaken" // it began before the winner, and still had no answer
	attemptUnused    attemptOutcome = "unused"    // it was called off, or its connection was not needed
)

func outcomeOf(a dial.Attempt, race []dial.Attempt) attemptOutcome {
	overtook := func(other dial.Attempt) bool {
		outlasted := !a.Start.Add(a.Took).Before(other.Start.Add(other.Took))
		return other.Connected && a.Start.Before(other.Start) && outlasted
	}
	switch {
	case a.Won:
		return attemptWon
	case a.Err != nil && !fault.ClientGone.Has(a.Err):
		return attemptFailed
	case a.Err == nil && !a.Connected && slices.ContainsFunc(race, overtook):
		return attemptOvertaken
	}
	return attemptUnused
}

// failedEndpoints returns the host and port of each endpoint at which an attempt failed or was overtaken, and none
// connected. A tunnel may run two races, and an attempt that one of them called off says nothing.
func failedEndpoints(e *journal.Entry) (failed []string) {
	var working []string
	if e.Route.Endpoint != nil {
		working = append(working, authority(e.Route.Endpoint))
	}
	for _, a := range e.Attempts {
		endpoint := authority(a.Endpoint)
		wasCalledOff := outcomeOf(a, e.Attempts) == attemptUnused
		switch {
		case a.Connected:
			working = append(working, endpoint)
		case !wasCalledOff && !slices.Contains(failed, endpoint):
			failed = append(failed, endpoint)
		}
	}
	return slices.DeleteFunc(failed, func(endpoint string) bool { return slices.Contains(working, endpoint) })
}
