package proxy_test

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// A pooledSite is a site to which the proxy has had a connection.
type pooledSite struct {
	f    *fixture
	url  string
	peer string // of the newest request, as the origin saw it
}

func (f *fixture) pooledSite() *pooledSite {
	tellPeer := func(w http.ResponseWriter, r *http.Request) { io.WriteString(w, r.RemoteAddr) }
	site := &pooledSite{f: f, url: "https://" + f.serveSite("http/1.1", tellPeer).authority + "/"}
	site.fetchIsPooled()
	return site
}

func (s *pooledSite) fetch() response {
	return s.f.exchange("GET %s HTTP/1.1\r\nHost: a\r\n\r\n", s.url)
}

// fetchIsPooled reports whether a request goes out on the connection of the one before.
func (s *pooledSite) fetchIsPooled() bool {
	logged := strings.Count(s.f.log.String(), "\n")
	got := s.fetch()
	labtest.Equal(s.f.T, "status", got.StatusCode, http.StatusOK)
	labtest.Eventually(s.f.T, "the request has given its connection back", func() bool {
		return strings.Count(s.f.log.String(), "\n") > logged
	})
	same := got.body == s.peer
	s.peer = got.body
	return same
}

func TestReloadKeepsTheCacheAndThePoolUnlessTheirSettingsChange(t *testing.T) {
	for name, test := range map[string]struct {
		change            func(*fixture)
		cached, connected bool
	}{
		"nothing": {func(*fixture) {}, true, true},
		"rules":   {func(f *fixture) { f.cfg.Rules = denyHosts(f.T, "other.test") }, true, true},
		"dialler": {func(f *fixture) { f.cfg.IPFamily = "ipv4" }, true, false},
		"DNS":     {func(f *fixture) { f.cfg.DNS.ServeStale = time.Minute }, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.DNS.RecordsFile = labtest.File(t, "records", "local.test A 127.0.0.1")
			results, site := f.reloadResults(), f.pooledSite()

			test.change(f)
			f.reload()
			result := labtest.Receive(t, "the result", results)
			labtest.Equal(t, "the cache is said to be kept", result.KeptDNSCache, test.cached)
			labtest.Equal(t, "the pool is said to be kept", result.KeptPool, test.connected)
			labtest.Equal(t, "answers are cached", f.server.Resolver().Stats().Answers > 0, test.cached)
			labtest.Equal(t, "the connection is kept", site.fetchIsPooled(), test.connected)

			f.flush()
			labtest.Equal(t, "a connection outlives a flush", site.fetchIsPooled(), false)
		})
	}
}

func TestReloadKeepsConnectionsToAParent(t *testing.T) {
	parent := newFixture(t)
	f := parent.anotherProxy()
	f.cfg.Parent = "http://" + parent.addr()
	site := f.pooledSite()
	f.reload()
	labtest.Equal(t, "the connection is kept", site.fetchIsPooled(), true)
}

func TestPooledConnectionIsJudgedByTheNewRules(t *testing.T) {
	f := newFixture(t)
	results, site := f.reloadResults(), f.pooledSite()
	f.cfg.DenyNet = networks("127.0.0.0/8", "::1/128")
	f.reload()
	labtest.Equal(t, "the pool is kept", labtest.Receive(t, "the result", results).KeptPool, true)
	labtest.Equal(t, "status", site.fetch().StatusCode, http.StatusForbidden)
}

func TestFailedReloadLeavesTheSharedPartsAlone(t *testing.T) {
	f := newFixture(t)
	site := f.pooledSite()
	err := f.server.Reload(func() (proxy.Config, error) {
		cfg := f.cfg
		cfg.AccessLog = os.DevNull + "/log" // which is opened last
		return cfg, nil
	})
	labtest.ErrorContains(t, err, "log")
	labtest.Equal(t, "the connection is kept", site.fetchIsPooled(), true)
	f.flush()
	labtest.Equal(t, "a connection outlives a flush", site.fetchIsPooled(), false)
}
