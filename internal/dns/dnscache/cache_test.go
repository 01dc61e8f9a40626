package dnscache

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var (
	addressQuestion = dnsmsg.Question{Name: "a.test", Type: dns.TypeA}
	httpsQuestion   = dnsmsg.Question{Name: "a.test", Type: dns.TypeHTTPS}
)

// timeOut stands for no reply, in place of a response code.
const timeOut = -1

// A fixture is a cache on synctest's clock, and its client. The client answers NOERROR with one record.
type fixture struct {
	*Cache
	rcode     int
	ttl       uint32
	rank      int
	protected bool
	sent      int
}

func withCache(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{ttl: 100}
		f.Cache = New(f, Config{Bytes: 1 << 20, ServeStale: time.Hour})
		defer f.Close()
		test(t, f)
	})
}

func (f *fixture) Protected(string) bool { return f.protected }

func (f *fixture) Exchange(_ context.Context, q dnsmsg.Question) (dnsclient.Response, error) {
	f.sent++
	reply := &dnsmsg.Reply{Rcode: f.rcode, SOA: &dnsmsg.Record{TTL: f.ttl}}
	switch f.rcode {
	case timeOut:
		return dnsclient.Response{}, context.DeadlineExceeded
	case dns.RcodeSuccess:
		reply.Answer = []dnsmsg.Record{{Question: q, TTL: f.ttl, Data: netip.IPv6Loopback().AsSlice()}}
	}
	return dnsclient.Response{Reply: reply, Rank: f.rank}, nil
}

// get returns the answer as a resolution would get it, and waits for any refresh that this starts.
func (f *fixture) get(q dnsmsg.Question) *Answer {
	defer synctest.Wait()
	if a := f.Cached(q, time.Now()); a != nil {
		return a
	}
	query := f.Ask(q)
	synctest.Wait()
	return query.Answer()
}

func describe(a *Answer) string {
	switch {
	case a.Err != nil:
		return "a failure"
	case a.Stale != nil:
		return "stale"
	}
	return fmt.Sprint(len(a.Records), " records")
}

func TestWhatBecomesOfAnExpiredAnswer(t *testing.T) {
	for _, tt := range []struct {
		rcode            int
		plain, protected string
	}{
		{dns.RcodeSuccess, "1 records", "1 records"},
		{dns.RcodeNameError, "0 records", "0 records"},
		{timeOut, "stale", "stale"},
		{dns.RcodeRefused, "stale", "stale"},
		{dns.RcodeNotImplemented, "stale", "stale"},
		{dns.RcodeFormatError, "stale", "stale"},
		{dns.RcodeServerFailure, "stale", "a failure"},
	} {
		for protected, want := range map[bool]string{false: tt.plain, true: tt.protected} {
			for _, q := range []dnsmsg.Question{addressQuestion, httpsQuestion} {
				withCache(t, func(t *testing.T, f *fixture) {
					f.protected = protected
					f.get(q)
					time.Sleep(200 * time.Second)
					f.rcode = tt.rcode
					labtest.Equal(t, fmt.Sprintf("%s, code %d, protected %v", q, tt.rcode, protected), describe(f.get(q)), want)
				})
			}
		}
	}
}

func TestRefusalWithoutAnOldAnswer(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.rcode = dns.RcodeRefused
		labtest.Equal(t, "A", describe(f.get(addressQuestion)), "a failure")
		labtest.Equal(t, "HTTPS", describe(f.get(httpsQuestion)), "0 records")
	})
}

func TestAnswerWithATTLOfZeroIsNeverStale(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.ttl = 0
		f.get(addressQuestion)
		f.rcode = timeOut
		labtest.Equal(t, "answer", describe(f.get(addressQuestion)), "a failure")
	})
}

func TestTTLWithTheHighBitIsCapped(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.ttl = 1 << 31
		labtest.Equal(t, "lifetime", time.Until(f.get(addressQuestion).Expires), maxTTL)
	})
}

func TestProtectedSERVFAILLeavesAnUnexpiredAnswer(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.protected = true
		f.get(addressQuestion)
		f.rcode = dns.RcodeServerFailure
		time.Sleep(95 * time.Second)
		f.get(addressQuestion) // starts the refresh
		labtest.Equal(t, "answer", describe(f.get(addressQuestion)), "1 records")
	})
}

func TestOutageIsRecheckedEvery30SecondsInTheBackground(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.get(addressQuestion)
		time.Sleep(200 * time.Second)
		f.rcode, f.sent = timeOut, 0
		f.get(addressQuestion)
		for range 100 {
			time.Sleep(time.Second)
			if f.Cached(addressQuestion, time.Now()) == nil {
				t.Fatal("a request would have to wait")
			}
			synctest.Wait()
		}
		labtest.Equal(t, "queries in 100 s", f.sent, 4)

		f.rcode = dns.RcodeSuccess
		time.Sleep(time.Minute)
		labtest.Equal(t, "afterwards", describe(f.get(addressQuestion)), "1 records")
	})
}

func TestAnswerOfAStandInGivesWaySoon(t *testing.T) {
	for rcode, want := range map[int]time.Duration{dns.RcodeSuccess: 5 * time.Second, dns.RcodeNameError: time.Second} {
		withCache(t, func(t *testing.T, f *fixture) {
			f.rcode, f.rank = rcode, 1
			labtest.Equal(t, "lifetime", time.Until(f.get(addressQuestion).Expires), want)
		})
	}
}

// Requests go on without the record, and only the first of them should have to wait for it.
func TestTimeoutOfAPlainHTTPSQueryIsCached(t *testing.T) {
	withCache(t, func(t *testing.T, f *fixture) {
		f.rcode = timeOut
		failure := f.get(httpsQuestion)
		labtest.Equal(t, "answer", describe(failure), "a failure")
		time.Sleep(10 * time.Second)
		labtest.Equal(t, "cached answer 10 s later", f.Cached(httpsQuestion, time.Now()), failure)
	})
}
