package proxy_test

import (
	"net/http"
	"net/url"
	"os"
	"slices"
	"testing"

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

// maxWrongPasswords is how many a client may send at once. After those it earns another try every 5 seconds.
const maxWrongPasswords = 10

func TestWrongPasswordsAreRateLimited(t *testing.T) {
	base := newFixture(t).withUsers()
	url := base.plainURL("")
	// On a slow machine the client can earn another try in mid-round. Then the round starts over, with a new proxy.
	labtest.Eventually(t, "a client is held back after its last try", func() bool {
		f := base.anotherProxy()
		defer f.start().Close()
		f.as("apr1").expectGet(url, "200")
		for range maxWrongPasswords {
			f.as("guess").expectGet(url, "407")
		}
		wrong := f.as("guess").get(url)
		right := f.as("sha").get(url)      // or the limit would tell a right guess from a wrong one
		f.as("apr1").expectGet(url, "200") // who had logged in from that address before
		return wrong.StatusCode == http.StatusTooManyRequests && right.StatusCode == http.StatusTooManyRequests
	})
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
	url := f.plainURL("")
	f.as("apr1").expectGet(url, "200")

	f.reload()
	for range maxWrongPasswords {
		f.as("stale").expectGet(url, "407")
	}
	f.as("apr1").expectGet(url, "200")

	f.cfg.Htpasswd = labtest.File(t, "changed", "apr1:{SHA}AAAAAAAAAAAAAAAAAAAAAAAAAAA=")
	f.reload()
	status := f.as("apr1").get(url).StatusCode
	if status != http.StatusTooManyRequests && status != http.StatusProxyAuthRequired { // 407 if it has earned another try
		t.Errorf("the old password got status %d", status)
	}
}
