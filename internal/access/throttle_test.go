package access

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var oneHost = netip.MustParseAddr("127.0.0.1")

// withTwoUsers runs a test on a clock that moves only while it sleeps.
func withTwoUsers(t *testing.T, test func(*testing.T, *Passwords)) {
	synctest.Test(t, func(t *testing.T) {
		p, err := parsePasswords("f", "ci:"+shaOfSecret+"\ndeploy:"+shaOfSecret)
		labtest.Check(t, err)
		test(t, p)
	})
}

// countAnswered makes 100 wrong logins, and returns how many were not held back.
func countAnswered(p *Passwords, credentials func(i int) (name, password string)) (answered int) {
	for i := range 100 {
		name, password := credentials(i)
		if !fault.RateLimited.Has(p.Check(oneHost, name, password)) {
			answered++
		}
	}
	return answered
}

func TestStalePasswordHoldsBackOnlyItself(t *testing.T) {
	withTwoUsers(t, func(t *testing.T, p *Passwords) {
		answered := countAnswered(p, func(int) (string, string) { return "ci", "old" })
		labtest.Equal(t, "retries answered", answered, perRepeat.burst)
		labtest.Check(t, p.Check(oneHost, "deploy", "secret"))
		labtest.Check(t, p.Check(oneHost, "ci", "secret"))
	})
}

func TestGuesserIsSlowedAndLocksOutNoOtherUser(t *testing.T) {
	withTwoUsers(t, func(t *testing.T, p *Passwords) {
		answered := countAnswered(p, func(i int) (string, string) { return "ci", fmt.Sprint(i) })
		labtest.Equal(t, "guesses answered", answered, perAccount.burst)
		labtest.Check(t, p.Check(oneHost, "deploy", "secret"))

		// A right guess is held back too, or the limit would tell it from a wrong one.
		wait := fault.From(p.Check(oneHost, "ci", "secret"), fault.Internal).RetryAfter
		labtest.Equal(t, "the wait", wait, perAccount.interval)
		time.Sleep(wait)
		labtest.Check(t, p.Check(oneHost, "ci", "secret"))
	})
}

func TestGuesserWhoChangesNamesIsSlowed(t *testing.T) {
	withTwoUsers(t, func(t *testing.T, p *Passwords) {
		labtest.Check(t, p.Check(oneHost, "deploy", "secret"))
		answered := countAnswered(p, func(i int) (string, string) { return fmt.Sprint(i), "secret" })
		labtest.Equal(t, "guesses answered", answered, perAddress.burst)
		labtest.ErrorContains(t, p.Check(oneHost, "ci", "secret"), "too many")
		labtest.Check(t, p.Check(oneHost, "deploy", "secret")) // who was at work before
		labtest.Check(t, p.Check(oneHost.Next(), "ci", "secret"))
	})
}
