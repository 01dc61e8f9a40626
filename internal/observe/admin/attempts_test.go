package admin

import (
	"slices"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestFailedEndpointsOfTwoRaces(t *testing.T) {
	first := dial.Route{Endpoint: &svcbresolve.Endpoint{Target: "first.test", Port: 443}}
	second := dial.Route{Endpoint: &svcbresolve.Endpoint{Target: "second.test", Port: 443}}
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	overtaken := dial.Attempt{Route: first, Start: at(0), Took: 3 * time.Second}
	won := dial.Attempt{Route: second, Start: at(1), Took: time.Second, Connected: true, Won: true}
	notNeeded := dial.Attempt{Route: second, Start: at(1), Took: time.Second, Connected: true}
	wonLater := dial.Attempt{Route: second, Start: at(5), Took: time.Second, Connected: true, Won: true}
	calledOff := dial.Attempt{Route: first, Start: at(2)}
	firstConnected := dial.Attempt{Route: first, Start: at(0), Took: 3 * time.Second, Connected: true}

	for _, test := range []struct {
		name     string
		attempts []dial.Attempt
		want     []string
	}{
		{"the other race was called off", []dial.Attempt{overtaken, won, calledOff}, []string{"first.test:443"}},
		{"the race that overtook it was not needed", []dial.Attempt{overtaken, notNeeded, wonLater}, []string{"first.test:443"}},
		{"the other race reached it", []dial.Attempt{overtaken, won, firstConnected}, nil},
		{"it was only called off", []dial.Attempt{won, calledOff}, nil},
	} {
		got := failedEndpoints(&journal.Entry{Route: second, Attempts: test.attempts})
		if !slices.Equal(got, test.want) {
			t.Errorf("%s: got %q, want %q", test.name, got, test.want)
		}
	}
}
