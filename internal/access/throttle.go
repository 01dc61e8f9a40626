package access

import (
	"crypto/sha256"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// An allowance is how many wrong passwords may come at once, and how often after that.
type allowance struct {
	burst    int
	interval time.Duration
}

var (
	perAccount = allowance{10, 5 * time.Second}
	// perAddress slows a guesser who changes names. It is larger, so that guesses at one account cannot use it up.
	perAddress = allowance{30, 2 * time.Second}
	perRepeat  = allowance{10, 5 * time.Second}
)

// maxThrottled bounds each of a throttle's tables.
const maxThrottled = 1 << 16

// A login is a name and a password from one client.
type login struct {
	client      netip.Addr // as clientKey gives it
	name        digest     // which, unlike the name, has a bounded size
	credentials digest
}

func newLogin(from netip.Addr, name string, credentials digest) login {
	return login{client: clientKey(from), name: sha256.Sum256([]byte(name)), credentials: credentials}
}

// account is what all of a client's logins under one name have in common.
func (l login) account() login { return login{client: l.client, name: l.name} }

// address is what all of a client's logins have in common.
func (l login) address() login { return login{client: l.client} }

// A throttle slows the guessing of passwords. Only a new wrong password is a guess. One that is sent again, as by a job that
// has missed a rotation, teaches its sender nothing, so it holds back no other login.
type throttle struct {
	mu        sync.Mutex
	addresses buckets
	accounts  buckets
	repeats   buckets // has each login that was wrong
}

func newThrottle() *throttle {
	return &throttle{addresses: newBuckets(perAddress), accounts: newBuckets(perAccount), repeats: newBuckets(perRepeat)}
}

// refusal returns nil if the login may be verified.
func (t *throttle) refusal(l login) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.repeats.has(l) {
		return tooMany(max(t.accounts.wait(l.account()), t.addresses.wait(l.address())))
	}
	if err := tooMany(t.repeats.wait(l)); err != nil {
		return err
	}
	t.repeats.take(l)
	return errWrong
}

// noteWrong counts a login that has failed its verification.
func (t *throttle) noteWrong(l login) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.repeats.has(l) { // its copies may have been verified side by side
		t.accounts.take(l.account())
		t.addresses.take(l.address())
	}
	t.repeats.take(l)
}

// tooMany returns nil if there is no wait.
func tooMany(wait time.Duration) error {
	if wait <= 0 {
		return nil
	}
	err := fault.RateLimited.Errorf("too many wrong passwords; try again later")
	err.RetryAfter = wait
	return err
}

// buckets are token buckets of one size. One that has never been used is full, and takes no memory.
type buckets struct {
	allowance
	used *lru.Cache[login, *rate.Limiter]
}

func newBuckets(a allowance) buckets { return buckets{a, lru.New[login, *rate.Limiter](maxThrottled)} }

func (b buckets) has(key login) bool {
	_, ok := b.used.Get(key)
	return ok
}

// wait returns the time until the bucket has a token, which is not positive if it has one now.
func (b buckets) wait(key login) time.Duration {
	bucket, ok := b.used.Get(key)
	if !ok {
		return 0
	}
	return time.Duration((1 - bucket.Tokens()) * float64(b.interval))
}

// take runs into debt if the bucket is empty, so that guesses made at the same moment are all paid for.
func (b buckets) take(key login) {
	bucket, ok := b.used.Get(key)
	if !ok {
		bucket = rate.NewLimiter(rate.Every(b.interval), b.burst)
		b.used.Put(key, bucket, 1)
	}
	bucket.Reserve()
}
