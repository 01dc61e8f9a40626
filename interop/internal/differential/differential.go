// Package differential plays seeded scripts of client and origin behaviour directly, through Squid and through svcbproxy.
// A script that comes out as it was meant directly, or through Squid, must do so through svcbproxy too.
package differential

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const (
	scriptsAtOnce = 24
	// Giving up on Squid early can only leave a script unjudged.
	squidPatience = 5 * time.Second
	patience      = 2 * labtest.Patience
)

// An aspect is one thing that an end can see.
type aspect string

const connecting aspect = "connecting"

type findings map[aspect]string

// A record is what the two ends have seen.
type record struct {
	mu   sync.Mutex
	seen findings
}

// note adds to what has been seen of an aspect.
func (r *record) note(what aspect, found string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.seen == nil {
		r.seen = findings{}
	}
	r.seen[what] += found
}

func (r *record) compare(want findings) (differences []difference) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, what := range slices.Sorted(maps.Keys(want)) {
		if r.seen[what] != want[what] {
			differences = append(differences, difference{aspect: what, got: r.seen[what], want: want[what]})
		}
	}
	return differences
}

// A difference is between what an end saw and what the script meant.
type difference struct {
	aspect    aspect
	got, want string
	took      time.Duration // the whole script

	tunnel   *tunnelScript // or else:
	script   *httpScript
	exchange *exchange
	index    int  // of the exchange
	repeated bool // its request arrived twice
}

func (d difference) String() string {
	return fmt.Sprintf("%d: %s: got %.250q, want %.250q", d.index, d.aspect, d.got, d.want)
}

// A performance plays a script in one way.
type performance func(context.Context) []difference

// A trial is a script, and its performances.
type trial struct {
	script       fmt.Stringer
	direct       []performance // in the client's version, and in the origin's
	squid, proxy performance   // Squid has no HTTP/2
}

const (
	plainKind   = "plain"
	steeredKind = "steered tunnel"
)

// A route is one way through the proxy.
type route struct {
	name     string
	kind     string  // of an HTTP route
	client   version // empty for SOCKS
	origin   version // empty for a tunnel's server
	newTrial func(dice) trial
}

func (s *stage) httpRoute(kind string, origin version, way httpWay) route {
	name := fmt.Sprintf("%s, HTTP/%s to %s", kind, way.client, origin)
	return route{name, kind, way.client, origin, func(d dice) trial {
		script := d.httpScript(way.client, origin)
		along := func(way httpWay) performance {
			return func(ctx context.Context) []difference { return script.run(ctx, way) }
		}
		t := trial{script: script, direct: []performance{along(s.direct(way.client))}, proxy: along(way)}
		clientWouldStop := origin == http2 && slices.ContainsFunc(script.exchanges, (*exchange).readsAfterRefusing)
		if origin != way.client && !clientWouldStop {
			t.direct = append(t.direct, along(s.direct(origin)))
		}
		if way.client != http2 && origin == http11 {
			t.squid = along(s.throughSquid(way.client))
		}
		return t
	}}
}

// tunnelRoute compares a way with a plain connection, and with Squid's CONNECT.
func (s *stage) tunnelRoute(name string, client version, way tunnelWay) route {
	return route{name, "", client, "", func(d dice) trial {
		script := d.tunnelScript()
		along := func(way tunnelWay) performance {
			return func(ctx context.Context) []difference { return script.run(ctx, way) }
		}
		direct, squid := tunnelWay{open: noTunnel}, tunnelOn(dialTCP(s.proxies.Squid), dialer.connect)
		return trial{script, []performance{along(direct)}, along(squid), along(way)}
	}}
}

func (s *stage) routes() (routes []route) {
	secureSites := []site{s.secure1, s.secure2, s.secure3}
	for _, client := range []version{http10, http11, http2} {
		routes = append(routes, s.httpRoute(plainKind, http11, s.forwarded(client, s.plain)))
		for _, to := range secureSites {
			routes = append(routes,
				s.httpRoute("originated", to.version, s.forwarded(client, to)),
				s.httpRoute("intercepted", to.version, s.inTLSTunnel(client, to.name+".intercepted.test")))
		}
	}
	for _, to := range secureSites {
		routes = append(routes, s.httpRoute("originated in SOCKS", to.version, s.upgradedInSOCKS(to)))
	}
	plain, secure := dialTCP(s.proxies.Plain), s.withTLS(dialTCP(s.proxies.TLS), "127.0.0.1", http11)
	return append(routes,
		s.httpRoute(steeredKind, http11, s.inTLSTunnel(http11, "h1.test")),
		s.httpRoute(steeredKind, http2, s.inTLSTunnel(http2, "h2.test")),
		s.tunnelRoute("tunnel by CONNECT", http11, tunnelOn(plain, dialer.connect)),
		s.tunnelRoute("tunnel by CONNECT in TLS", http11, tunnelOn(secure, dialer.connect)),
		s.tunnelRoute("tunnel by CONNECT over HTTP/2", http2, tunnelWay{open: s.connectOverHTTP2}),
		s.tunnelRoute("tunnel by CONNECT over HTTP/3", http3, tunnelWay{open: s.connectOverHTTP3}),
		s.tunnelRoute("tunnel by CONNECT, sent ahead", http11, sendingAhead(plain)),
		s.tunnelRoute("tunnel by Upgrade", http11, upgrading(plain)),
		s.tunnelRoute("tunnel by SOCKS5", "", tunnelOn(plain, dialer.socks5)),
		s.tunnelRoute("tunnel by SOCKS4a", "", tunnelOn(plain, dialer.socks4a)),
	)
}

func (p performance) within(limit time.Duration) []difference {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	began := time.Now()
	differences := p(ctx)
	for i := range differences {
		differences[i].took = time.Since(began)
	}
	return differences
}

// Outcomes that are counted.
const (
	played      = "scripts played"
	judged      = "work directly or through Squid"
	faithful    = "work, and come out the same through the proxy"
	triedSquid  = "were also played through Squid"
	passedSquid = "were played through Squid, and came out as meant"
)

// judge plays one script, and returns the outcomes to count it under.
func judge(t testing.TB, r route, seed uint64) []string {
	trial := r.newTrial(dice{rand.New(rand.NewPCG(seed, 0))})
	outcomes := []string{played}
	var direct []difference
	for _, perform := range trial.direct {
		direct = append(direct, perform.within(labtest.Patience)...)
	}
	works := len(direct) == 0
	if trial.squid != nil {
		addsFields := func(d difference) bool { return d.aspect == requestAdded || d.aspect == responseAdded }
		viaSquid := slices.DeleteFunc(trial.squid.within(squidPatience), addsFields)
		outcomes = append(outcomes, triedSquid)
		if len(viaSquid) == 0 {
			outcomes, works = append(outcomes, passedSquid), true
		}
	}
	if !works {
		t.Logf("-seed %d (%s) is not judged, since directly %v", seed, r.name, direct)
		return outcomes
	}

	outcomes = append(outcomes, judged)
	differences := trial.proxy.within(patience)
	if len(differences) == 0 {
		return append(outcomes, faithful)
	}
	var unexpected []string
	for _, d := range differences {
		i := slices.IndexFunc(exceptions, func(e exception) bool { return e.applies(r, d) })
		if i < 0 {
			unexpected = append(unexpected, d.String())
		} else {
			outcomes = append(outcomes, "excepted: "+exceptions[i].reason)
		}
	}
	if len(unexpected) > 0 {
		t.Errorf("-seed %d -scripts 1 (%s) differs:\n%s\nThe script is:\n%v", seed, r.name, strings.Join(unexpected, "\n"), trial.script)
	}
	return slices.Compact(outcomes)
}

// Run plays count scripts. Their seeds count up from first, and each chooses its route, which is skipped unless it is chosen.
// The proxy has to use the lab's DNS server, and to trust its CA.
func Run(l *labtest.Lab, proxies Proxies, first, count uint64, chosen *regexp.Regexp) {
	t, routes := l.T, newStage(l, proxies).routes()
	var mu sync.Mutex
	counts := map[string]int{}
	var running sync.WaitGroup
	seeds := make(chan uint64)
	for range scriptsAtOnce {
		running.Go(func() {
			for seed := range seeds {
				outcomes := judge(t, routes[seed%uint64(len(routes))], seed)
				mu.Lock()
				for _, outcome := range outcomes {
					counts[outcome]++
				}
				mu.Unlock()
			}
		})
	}
	for seed := first; seed < first+count; seed++ {
		if chosen.MatchString(routes[seed%uint64(len(routes))].name) {
			seeds <- seed
		}
	}
	close(seeds)
	running.Wait()

	for _, outcome := range slices.Sorted(maps.Keys(counts)) {
		t.Logf("%6d %s", counts[outcome], outcome)
	}
	if counts[judged] == 0 || counts[judged] < counts[played]*8/10 {
		t.Errorf("only %d of %d scripts work without the proxy, so too little was tested", counts[judged], counts[played])
	}
	if counts[triedSquid] > 100 && counts[passedSquid] == 0 {
		t.Error("no script works through Squid, so it was not compared")
	}
}
