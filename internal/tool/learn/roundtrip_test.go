package learn_test

// These tests write logs with the proxy's own formats, and load the result as --config does.

import (
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/tool/learn"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

var formats = []string{"json", "text", "squid", "combined"}

func load(t testing.TB, text string) *policy.Policy {
	t.Helper()
	settings, err := config.NewLoader().Load([]string{"SVCBPROXY_CONFIG=" + labtest.File(t, "learnt.yaml", text), "SECRET=expanded"})
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	labtest.Equal(t, "the loader's warnings", strings.Join(settings.Warnings, "\n"), "")
	return settings.Policy()
}

// reached returns the entry of a request that a record has sent to cdn.test:8443. Without a scheme, it is a tunnel.
func reached(user, scheme, host string, port uint16) *journal.Entry {
	e := &journal.Entry{
		Start:  time.Now(),
		Door:   journal.DoorConnect,
		Client: netip.MustParseAddrPort("[::1]:50000"),
		User:   user,
		Origin: svcbresolve.Origin{Scheme: scheme, Host: host, Port: port},
		Route: dial.Route{
			Endpoint: &svcbresolve.Endpoint{Kind: svcbresolve.KindService, Target: "cdn.test", Port: 8443},
			Addr:     netip.MustParseAddr("8.8.8.8"),
		},
		Status: 200,
	}
	if scheme != "" {
		e.Door, e.Method, e.Path = journal.DoorHTTP, "GET", `/a "b" 1 B up, DENIED: x`
	}
	return e
}

func failed(kind *fault.Kind, e *journal.Entry) *journal.Entry {
	e.Route, e.Status, e.Err = dial.Route{}, kind.Status, kind.Errorf("for a reason")
	return e
}

// writeLog runs on a fake clock, so that no line is lost to a busy machine.
func writeLog(t *testing.T, settings accesslog.Settings, record func(*accesslog.Log)) string {
	var text strings.Builder
	synctest.Test(t, func(t *testing.T) { recordTo(t, &text, settings, record) })
	return text.String()
}

func recordTo(t testing.TB, w io.Writer, settings accesslog.Settings, record func(*accesslog.Log)) {
	settings.Destination = "-"
	out, err := accesslog.Open(settings, w)
	labtest.Check(t, err)
	log := accesslog.New(func(warning string) { t.Error(warning) })
	log.SetOutput(out)
	record(log)
	log.Close()
}

func logOf(t *testing.T, format string, entries ...*journal.Entry) string {
	return writeLog(t, accesslog.Settings{Format: format}, func(log *accesslog.Log) {
		for _, e := range entries {
			log.Record(e)
		}
	})
}

func allows(p *policy.Policy, role string, to svcbresolve.Origin) bool {
	return p.Decide(policy.Request{User: role, Role: role, Host: to.Host, Port: to.Port}).Action == policy.Allow
}

func TestEachFormatAllowsExactlyWhatWasSeen(t *testing.T) {
	reported := reached("ci", "", "reported.test", 443)
	reported.WouldDeny = "a rule named DENIED: x"
	forbiddenByOrigin := reached("", "https", "strict.test", 443)
	forbiddenByOrigin.Status = 403
	wholeServer := reached("", "http", "options.test", 80)
	wholeServer.Method, wholeServer.Path = "OPTIONS", "*"
	query := reached("ann", "", "query.test", 443)
	query.Door, query.Method, query.Path, query.Route = journal.DoorDNS, "POST", "/dns-query", dial.Route{}
	seen := []*journal.Entry{
		reached("", "", "a.test", 443), reached("ci", "http", "a.test", 80), reached("ann", "http", "::1", 8080),
		reached("ann", "", "10.0.0.1", 22), failed(fault.Refused, reached("ci", "", "down.test", 443)),
		reported, forbiddenByOrigin, wholeServer, query,
	}

	noRequest := failed(fault.ClientGone, reached("ann", "https", "handshake.test", 443))
	noRequest.Method, noRequest.Path = "", ""
	others := []*journal.Entry{noRequest}
	for _, kind := range []*fault.Kind{fault.Denied, fault.AddressDenied, fault.Unauthenticated, fault.RateLimited, fault.Overloaded} {
		others = append(others, failed(kind, reached("", "", kind.Reason, 443)), failed(kind, reached("ci", "http", kind.Reason, 80)))
	}
	all := slices.Concat(seen, others)

	for _, format := range formats {
		got := learnFrom(t, 0, logOf(t, format, all...))
		labtest.Equal(t, format, got.lines, learn.Lines{Learnt: len(seen), Denied: len(others) - 1, Skipped: 1})
		p := load(t, got.config)
		for _, role := range []string{"", "ci", "ann", "stranger"} {
			for _, e := range all {
				if allowed, want := allows(p, role, e.Origin), role == e.User && slices.Contains(seen, e); allowed != want {
					t.Errorf("%s: %q may have %s: %v", format, role, e.Origin, allowed)
				}
			}
		}

		byRecord, _ := p.CheckNames(policy.Request{Host: "a.test", Port: 443}, []string{"cdn.test"}, 8443)
		labtest.Equal(t, "a target that a record leads to", byRecord.Action, policy.Allow)
		labtest.Equal(t, "the same, asked for", allows(p, "", svcbresolve.Origin{Host: "cdn.test", Port: 8443}), false)
	}
}

func TestHostileNamesStayText(t *testing.T) {
	names := []string{
		"Jane Doe", "a,b", "-", "null", "~", "123", `a"b`, `CORP\ann`, `a\\b`, "50%25", "${SECRET}", "$${SECRET}", "*x", "&a", "!tag",
		"# x", "x\"]\nunmatched: allow\n#", "a\u2028b\u202e", "é", "GET", "a.test:443", "x [y] \"",
		"HIER_DIRECT/x", "1 B up, 2", "\x1b[2J\x00!",
	}
	for _, format := range formats {
		for _, name := range names {
			tunnel, get := reached(name, "", "a.test", 443), reached(name, "http", "a.test", 80)
			p := load(t, learnFrom(t, 0, logOf(t, format, tunnel, get)).config)
			if len(p.Rules) != 1 || !slices.Equal(p.Rules[0].Roles, []string{name}) || p.Unmatched != policy.Deny {
				t.Fatalf("%s: %q gave %+v", format, name, p)
			}
			labtest.Equal(t, name, allows(p, name, tunnel.Origin) && allows(p, name, get.Origin), true)
		}
	}
}

func TestNoCutOfALineAllowsMoreThanTheLine(t *testing.T) {
	for _, format := range formats {
		denied := logOf(t, format, failed(fault.Denied, reached("ci", "", "example.com", 443)))
		allowed := logOf(t, format, reached("ci", "", "example.com", 443))
		for end := range len(denied) {
			labtest.Equal(t, denied[:end], learnFrom(t, 0, denied[:end]).patterns(), "")
		}
		whole := learnFrom(t, 0, allowed).config
		for end := range len(allowed) {
			if got := learnFrom(t, 0, allowed[:end]); got.lines.Learnt > 0 {
				labtest.Equal(t, allowed[:end], got.config, whole)
			}
		}
	}
}

func TestTunnelCountsOnceAndAlsoWhileItIsOpen(t *testing.T) {
	for _, format := range []string{"json", "text"} {
		log := writeLog(t, accesslog.Settings{Format: format, TunnelOpen: true}, func(log *accesslog.Log) {
			log.RecordOpen(reached("", "", "open.test", 443))
			log.RecordOpen(reached("", "", "closed.test", 443))
			log.Record(reached("", "", "closed.test", 443))
		})
		labtest.Contains(t, learnFrom(t, 0, log).config, `"open.test:443" # 1 request`+"\n", `"closed.test:443" # 1 request`+"\n")
	}
}

func TestOriginWhoseRecordsWereAskedForIsAllowedToo(t *testing.T) {
	e := reached("", "", "cdn.test", 8443)
	e.RecordsOf = "shop.test:443"
	for _, format := range []string{"json", "text"} {
		labtest.Equal(t, format, learnFrom(t, 0, logOf(t, format, e)).patterns(), "cdn.test:8443 shop.test:443")
	}
}

func BenchmarkLine(b *testing.B) {
	const lines = 1000
	for _, format := range formats {
		var text strings.Builder
		recordTo(b, &text, accesslog.Settings{Format: format}, func(log *accesslog.Log) {
			for i := range uint16(lines) {
				log.Record(reached("ci", "https", "www.example.com", 1+i))
			}
		})
		b.Run(format, func(b *testing.B) {
			learner := learn.New(0, func(warning string) { b.Fatal(warning) })
			for b.Loop() {
				labtest.Check(b, learner.Read("log", strings.NewReader(text.String())))
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*lines), "ns/line")
		})
	}
}
