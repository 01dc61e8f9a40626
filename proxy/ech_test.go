package proxy_test

import (
	"crypto/tls"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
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
		labtest.Contains(t, got.body, "rejected the ECH key", lab.PublicName)
		f.awaitLog(`"outcome":"certificate"`)
	})
}

func TestFailureAfterECHWasSwitchedOffNamesECH(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.Origin(&lab.Origin{Protocols: []string{protocol}, Hosts: []string{lab.PublicName}})

		got := f.fetchWithECH(origin, f.foreignECHKey())

		labtest.Contains(t, got.body, "switched ECH off", "not a.test")
		f.awaitLog(`"outcome":"certificate"`)
	})
}

func TestECHIsSwitchedOffByAServerWithoutTLS13(t *testing.T) {
	f := newFixture(t)
	origin := f.Origin(&lab.Origin{AdjustTLS: onlyTLS12})

	got := f.fetchWithECH(origin, f.foreignECHKey())

	labtest.Equal(t, "status", got.StatusCode, 200)
	f.awaitLog(`"ech":"disabled"`)
}

func onlyTLS12(config *tls.Config) { config.MaxVersion = tls.VersionTLS12 }

// watchForName returns an AdjustTLS that sets seen when a ClientHello names a.test, and refuses those that refuse picks.
func watchForName(seen *atomic.Bool, refuse func(*tls.ClientHelloInfo) bool) func(*tls.Config) {
	return func(config *tls.Config) {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if hello.ServerName == "a.test" {
				seen.Store(true)
			}
			if refuse(hello) {
				return nil, errors.New("refused")
			}
			return nil, nil
		}
	}
}

func offersOnlyTLS13(hello *tls.ClientHelloInfo) bool { return len(hello.SupportedVersions) == 1 }

func TestAlertAloneDoesNotSwitchECHOff(t *testing.T) {
	forEach(t, []string{"server has TLS 1.3", "no certificate for the public name"}, func(t *testing.T, f *fixture, variant string) {
		var nameShown atomic.Bool
		watch := watchForName(&nameShown, offersOnlyTLS13)
		origin := &lab.Origin{AdjustTLS: watch}
		if variant != "server has TLS 1.3" {
			origin.Hosts = []string{"a.test"}
			origin.AdjustTLS = func(config *tls.Config) {
				watch(config)
				onlyTLS12(config)
			}
		}

		got := f.fetchWithECH(f.Origin(origin), f.foreignECHKey())

		labtest.Equal(t, "status", got.StatusCode, 502)
		labtest.Contains(t, got.body, "ECH", lab.PublicName)
		labtest.Equal(t, "the origin's name was sent in the clear", nameShown.Load(), false)
	})
}

// originWithECHKeys starts an origin that asks keys for its ECH keys in each handshake.
func (f *fixture) originWithECHKeys(keys func() (tls.EncryptedClientHelloKey, error)) *lab.Origin {
	return f.Origin(&lab.Origin{AdjustTLS: func(config *tls.Config) {
		config.GetEncryptedClientHelloKeys = func(*tls.ClientHelloInfo) ([]tls.EncryptedClientHelloKey, error) {
			key, err := keys()
			return []tls.EncryptedClientHelloKey{key}, err
		}
	}})
}

func TestECHIsSwitchedOffByRetryConfigsThatCannotBeUsed(t *testing.T) {
	f := newFixture(t)
	origin := f.originWithECHKeys(func() (tls.EncryptedClientHelloKey, error) {
		return ech.NewKey(1, "one-label")
	})

	got := f.fetchWithECH(origin, f.foreignECHKey())

	labtest.Equal(t, "status", got.StatusCode, 200)
	f.awaitLog(`"ech":"disabled"`)
}

func TestECHIsRetriedWithNewConfigsOnlyOnce(t *testing.T) {
	f := newFixture(t)
	origin := f.originWithECHKeys(func() (tls.EncryptedClientHelloKey, error) { return ech.NewKey(1, lab.PublicName) })

	got := f.fetchWithECH(origin, f.foreignECHKey())

	labtest.Equal(t, "status", got.StatusCode, 502)
	labtest.Contains(t, got.body, "ECH key, and then the key that it had offered")
	labtest.Equal(t, "connections", origin.Connections(), 2)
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
