package proxy_test

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// foreignECHKey returns the value of an ech parameter whose key no origin has.
func (f *fixture) foreignECHKey() string { return f.ECH(new(lab.Origin)) }

// fetchWithECH publishes an origin with an ech parameter, and fetches from it.
func (f *fixture) fetchWithECH(origin *lab.Origin, ech string) response {
	f.T.Helper()
	f.Zone("a.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1 ech=%s", origin.Protocols[0], origin.Port, ech)
	return f.get("http://a.test/")
}

func TestECHWithTheCurrentKey(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}})

		got := f.fetchWithECH(origin, f.ECH(origin))

		labtest.Equal(t, "status", got.StatusCode, 200)
		labtest.Equal(t, "ECH", got.originSaw("Ech"), "true")
		f.awaitLog(`"ech":"accepted"`)
	})
}

func TestECHWithAStaleKeyIsRetried(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}})
		stale := f.ECH(origin)
		f.ECH(origin) // which replaces the key

		got := f.fetchWithECH(origin, stale)

		labtest.Equal(t, "status", got.StatusCode, 200)
		labtest.Equal(t, "ECH", got.originSaw("Ech"), "true")
		f.awaitLog(`"ech":"retried"`)
	})
}

func TestECHCanBeSwitchedOffByTheOrigin(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}})

		got := f.fetchWithECH(origin, f.foreignECHKey())

		labtest.Equal(t, "status", got.StatusCode, 200)
		labtest.Equal(t, "ECH", got.originSaw("Ech"), "false")
		f.awaitLog(`"ech":"disabled"`)
	})
}

func TestECHCannotBeSwitchedOffWithoutACertificateForThePublicName(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}, Hosts: []string{"a.test"}})

		got := f.fetchWithECH(origin, f.foreignECHKey())

		labtest.Equal(t, "status", got.StatusCode, 502)
		labtest.Equal(t, "the origin's report", got.originSaw("Ech"), "")
		f.awaitLog(`"outcome":"certificate"`)
	})
}

func TestUnusableECHListIsIgnored(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}})

		got := f.fetchWithECH(origin, "AAAA")

		labtest.Equal(t, "status", got.StatusCode, 200)
		labtest.Equal(t, "ECH", got.originSaw("Ech"), "false")
		line := f.awaitLog(`"protocol":"`+protocol+`"`, `"upgrade"`)
		labtest.Lacks(t, line, `"ech"`)
	})
}

func TestNoFallbackWhenEveryRecordHasECH(t *testing.T) {
	f := newFixture(t)
	own := f.tlsOrigin("own")
	deadWithECH := serviceRecord(1, f.ClosedPort(), "ech="+f.foreignECHKey())
	deadWithoutECH := serviceRecord(2, f.ClosedPort())

	url := "http://" + f.publish(own.Port, deadWithECH)
	f.expectGet(url, "502")
	labtest.Equal(t, "connections to the origin itself", own.Connections(), 0)

	f.publish(own.Port, deadWithECH, deadWithoutECH)
	f.flush()
	f.expectGet(url, "200 own")
}
