package dnscache

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// newCache returns a cache whose queries go to server, and never time out.
func newCache(l *labtest.Lab, server string) *Cache {
	client, err := dnsclient.New(l.T.Context(), dnsclient.Config{Servers: []string{server}, RootCAs: l.CA.Pool()})
	labtest.Check(l.T, err)
	l.T.Cleanup(client.Close)
	cache := New(client, Config{Bytes: 1 << 20, Timeout: time.Hour, ServeStale: time.Hour})
	l.T.Cleanup(cache.Close)
	return cache
}

// startOutage makes every later query time out. No query may be running.
func startOutage(l *labtest.Lab, cache *Cache) {
	l.DNS.SetHook(labtest.Drop())
	cache.cfg.Timeout = 10 * time.Millisecond
}

func ask(t *testing.T, cache *Cache, q dnsmsg.Question) *Answer {
	t.Helper()
	query := cache.Ask(q)
	labtest.Eventually(t, "the end of the query", func() bool { return query.Answer() != nil })
	return query.Answer()
}

func TestStaleAnswerIsServedAfterATimeout(t *testing.T) {
	l := labtest.New(t)
	l.Zone("a.test 0 A 127.0.0.1")
	q := dnsmsg.Question{Name: "a.test", Type: dns.TypeA}
	for name, server := range map[string]string{"plain": l.DNS.Addr.String(), "protected": l.EncryptedDNS("tls")} {
		l.DNS.SetHook(nil)
		cache := newCache(l, server)
		labtest.Check(t, ask(t, cache, q).Err)

		startOutage(l, cache)
		answer := ask(t, cache, q)
		if !answer.Stale || len(answer.Records) != 1 {
			t.Errorf("%s: got %+v, want the stale record", name, answer)
		}
	}
}

// Requests go on without the record, and only the first of them should have to wait for it.
func TestTimeoutOfAPlainHTTPSQueryIsCached(t *testing.T) {
	l := labtest.New(t)
	cache := newCache(l, l.DNS.Addr.String())
	startOutage(l, cache)
	q := dnsmsg.Question{Name: "a.test", Type: dns.TypeHTTPS}
	failure := ask(t, cache, q)
	if failure.Err == nil {
		t.Fatal("the query did not fail")
	}
	labtest.Equal(t, "cached answer 10 s later", cache.Cached(q, failure.Received.Add(10*time.Second)), failure)
}
