package labtest

import (
	"fmt"
	"os"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// Patience is how long a test waits for something that must happen. It measures nothing.
const Patience = 20 * time.Second

// PollInterval is the pause between two looks at something that announces no change.
const PollInterval = 5 * time.Millisecond

// Main runs a package's tests, and fails if they leave a goroutine behind that does not end by itself.
func Main(m *testing.M) {
	code := m.Run()
	if code != 0 {
		os.Exit(code)
	}
	// goleak alone waits for less than the 500 ms that net/http lingers before it closes a connection.
	var leak error
	poll(Patience, func() bool {
		leak = goleak.Find()
		return leak == nil
	})
	if leak != nil {
		fmt.Fprintln(os.Stderr, "the tests passed, but:", leak)
		os.Exit(1)
	}
}

// Eventually waits until done returns true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	EventuallyWithin(t, Patience, what, done)
}

// EventuallyWithin is Eventually for an event that a fixed timer of the product may hold back for longer than Patience.
func EventuallyWithin(t testing.TB, limit time.Duration, what string, done func() bool) {
	t.Helper()
	if !poll(limit, done) {
		t.Fatalf("never happened: %s", what)
	}
}

// poll reports whether done returned true within the limit. The last call begins after that time, so a process that was
// not scheduled for a while still gets a fresh look.
func poll(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(limit)
	for {
		last := time.Now().After(deadline)
		if done() {
			return true
		}
		if last {
			return false
		}
		time.Sleep(PollInterval)
	}
}

// Receive waits for a value from a channel, or for the channel to close.
func Receive[T any](t testing.TB, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(Patience):
		t.Fatalf("never happened: %s", what)
	}
	return value
}

// WithShortTimeout is for a test that must let a time-out expire, while its other steps must finish within that same
// time-out. No fixed value suits every machine, so it runs scenario with a short one, and doubles it for as long as
// scenario returns an error. Wrong behaviour fails with every value, and then so does the test.
func WithShortTimeout(t testing.TB, scenario func(timeout time.Duration) error) {
	t.Helper()
	for timeout := 250 * time.Millisecond; timeout < Patience/2; timeout *= 2 {
		err := scenario(timeout)
		if err == nil {
			return
		}
		t.Logf("with a time-out of %v: %v", timeout, err)
	}
	t.Fatal("the scenario failed with every time-out")
}
