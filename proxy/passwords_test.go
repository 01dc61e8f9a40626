package proxy_test

import (
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestPasswords(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.withUsers()
		authority := loopback(f.echoServer())

		for _, wrong := range []*url.Userinfo{nil, url.UserPassword("sha", "hunter2"), url.UserPassword("hunter2", "secret")} {
			f.user = wrong
			if slices.Contains(connectDoors, door) {
				f.expectRefusal(door, authority, "407 svcbproxy")
			} else {
				f.expectRefusal(door, authority)
			}
		}
		if door != "socks4a" { // which has no passwords
			for _, user := range []string{"bcrypt", "apr1", "sha"} {
				conn := f.as(user).tunnel(door, authority)
				conn.expectEcho("x")
				conn.Close()
				f.awaitLog(`"user":"` + user)
			}
		}

		f.server.Close() // which completes the log
		labtest.Lacks(t, f.log.String(), "hunter2", "secret")
	})
}

func TestChallengeKeepsTheConnection(t *testing.T) {
	f := newFixture(t).withUsers()
	head := "GET " + f.plainURL("ok") + " HTTP/1.1\r\nHost: a\r\n"
	conn := f.dial(f.addr())

	got := conn.exchange("%s\r\n", head)
	labtest.Contains(t, got.Header.Get("Proxy-Authenticate"), "Basic realm=")

	got = conn.exchange("%sProxy-Authorization: basic c2hhOnNlY3JldA==\r\n\r\n", head) // sha:secret
	labtest.Equal(t, "with a password", got.summary(), "200 ok")

	got = conn.exchange("%s\r\n", head)
	labtest.Equal(t, "and again without", got.StatusCode, 407)
}

// A client may send maxWrongPasswords at once. After those it earns another try with each wrongPasswordInterval.
const (
	maxWrongPasswords     = 10
	wrongPasswordInterval = 5 * time.Second
)

// guessUntilHeldBack sends wrong passwords until the status is 429, and returns how many got a 407 before.
func (f *fixture) guessUntilHeldBack(url string) (guesses int) {
	f.T.Helper()
	for {
		status := f.as("guess").get(url).StatusCode
		if status == http.StatusTooManyRequests {
			return guesses
		}
		guesses++
		if status != http.StatusProxyAuthRequired || guesses > 10*maxWrongPasswords {
			f.T.Fatalf("wrong password number %d got status %d", guesses, status)
		}
	}
}

func TestWrongPasswordsAreRateLimited(t *testing.T) {
	f := newFixture(t).withUsers()
	url := f.plainURL("")
	f.as("apr1").expectGet(url, "200")

	start := time.Now()
	guesses := f.guessUntilHeldBack(url)
	earned := int(time.Since(start) / wrongPasswordInterval) // none, unless the machine is slow

	if guesses < maxWrongPasswords || guesses > maxWrongPasswords+earned {
		t.Errorf("%d guesses were allowed, want %d and up to %d more", guesses, maxWrongPasswords, earned)
	}
	f.as("apr1").expectGet(url, "200") // who had logged in from that address before
}

func TestRateLimitSaysWhenToRetry(t *testing.T) {
	f := newFixture(t).withUsers()
	url := f.plainURL("")
	for _, accept := range []string{"*/*", "text/html"} {
		var got response
		labtest.Eventually(t, "a 429", func() bool {
			got = f.as("stale").get(url, "Accept: "+accept)
			return got.StatusCode == http.StatusTooManyRequests
		})
		wait, err := time.ParseDuration(got.Header.Get("Retry-After") + "s")
		labtest.Check(t, err)
		labtest.Equal(t, "the wait is within one interval", wait > 0 && wait <= wrongPasswordInterval, true)
	}
	f.as("sha").expectGet(url, "200") // who is new at that address
}

func TestReloadRevokesAPassword(t *testing.T) {
	f := newFixture(t).withUsers().as("sha")
	f.startSite("h2", &lab.Origin{})
	const request = "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"
	tunnel := f.tunnel("socks5", "a.test:80")
	labtest.Equal(t, "status before", tunnel.exchange(request).StatusCode, 200)

	labtest.Check(t, os.WriteFile(f.cfg.Htpasswd, nil, 0o600))
	f.reload()

	labtest.Equal(t, "status inside the open tunnel", tunnel.exchange(request).StatusCode, 407)
	f.expectGet("http://a.test/", "407")
}

func TestReloadRemembersWhoHasLoggedIn(t *testing.T) {
	f := newFixture(t).withUsers()
	site := f.plainURL("")
	f.as("apr1").expectGet(site, "200")

	f.reload()
	for guess := range maxWrongPasswords {
		f.user = url.UserPassword("apr1", strconv.Itoa(guess))
		f.expectGet(site, "407")
	}
	f.as("apr1").expectGet(site, "200")

	f.cfg.Htpasswd = labtest.File(t, "changed", "apr1:{SHA}AAAAAAAAAAAAAAAAAAAAAAAAAAA=")
	f.reload()
	status := f.as("apr1").get(site).StatusCode
	if status != http.StatusTooManyRequests && status != http.StatusProxyAuthRequired { // 407 if it has earned another try
		t.Errorf("the old password got status %d", status)
	}
}
