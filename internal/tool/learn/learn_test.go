package learn_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/learn"
	"github.com/svcbproxy/svcbproxy/policy"
)

type result struct {
	config   string
	warnings string
	lines    learn.Lines
}

func learnFrom(t testing.TB, minSiblings int, logs ...string) (r result) {
	t.Helper()
	learner := learn.New(minSiblings, func(warning string) { r.warnings += warning + "\n" })
	for _, log := range logs {
		labtest.Check(t, learner.Read("log", strings.NewReader(log)))
	}
	r.config, r.lines = learner.Config(), learner.Lines
	return r
}

// patterns returns the hosts of all rules, in their order.
func (r result) patterns() string {
	var patterns []string
	for line := range strings.Lines(r.config) {
		if item, isHost := strings.CutPrefix(line, `      - "`); isHost {
			pattern, _, _ := strings.Cut(item, `"`)
			patterns = append(patterns, pattern)
		}
	}
	return strings.Join(patterns, " ")
}

func squidLine(result, request, user, hierarchy string) string {
	return fmt.Sprintf("1767323045.012     12 10.0.0.9 %s 100 %s %s %s -\n", result, request, user, hierarchy)
}

func tunnels(authorities ...string) (log string) {
	for _, authority := range authorities {
		log += squidLine("TCP_TUNNEL/200", "CONNECT "+authority, "-", "HIER_DIRECT/8.8.8.8")
	}
	return log
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	io.WriteString(w, text)
	w.Close()
	return packed.String()
}

func TestConfigIsSortedAndCounted(t *testing.T) {
	log := tunnels("b.example:443", "A.example.:443", "b.example:443") +
		squidLine("TCP_MISS/200", "GET http://wiki.corp/x?", "ci", "HIER_DIRECT/10.1.2.3") +
		squidLine("NONE_NONE/503", "CONNECT [2001:4860::1]:22", "ci", "HIER_NONE/-") +
		squidLine("TCP_DENIED/403", "CONNECT ads.example:443", "ci", "HIER_NONE/-")
	const want = `# Learnt from access logs. Read it before you enforce it: it allows whatever they show, good or bad.
unmatched: deny

# The private addresses that were reached. On a gateway, the address guard would deny them.
allow-net:
  - "10.1.2.3" # for wiki.corp

rules:
  - name: "learnt for ci"
    action: allow
    roles: ["ci"]
    hosts:
      - "[2001:4860::1]:22" # 1 request; never connected
      - "wiki.corp:80" # 1 request
  - name: not learnt for this role # or the next rule would match clients with a role too
    action: deny
    roles: ["*"]
  - name: learnt
    action: allow
    hosts:
      - "a.example:443" # 1 request
      - "b.example:443" # 2 requests
`
	labtest.Equal(t, "result", learnFrom(t, 0, log), result{config: want, lines: learn.Lines{Learnt: 5, Denied: 1}})

	backwards := slices.Collect(strings.Lines(log))
	slices.Reverse(backwards)
	labtest.Equal(t, "with a file for each line, backwards", learnFrom(t, 0, backwards...).config, want)
}

func TestWhatBecomesOfALine(t *testing.T) {
	const combined = `10.0.0.9 - - [02/Jan/2026:03:04:05 +0000] `
	learnt, denied, skipped, bad := learn.Lines{Learnt: 1}, learn.Lines{Denied: 1}, learn.Lines{Skipped: 1}, learn.Lines{Bad: 1}
	for _, tt := range []struct {
		line, patterns string
		want           learn.Lines
	}{
		{squidLine("TCP_MISS/403", "GET http://a.test/", "-", "HIER_DIRECT/8.8.8.8"), "a.test:80", learnt},
		{squidLine("TCP_NEGATIVE_HIT/404", "GET http://a.test:81/", "-", "HIER_NONE/-"), "a.test:81", learnt},
		{squidLine("TCP_MISS/200", "GET https://u:p@a.test/@b.test", "-", "DIRECT/8.8.8.8"), "a.test:443", learnt},
		{squidLine("TCP_MISS/200", "GET http://a.test/", "-", "HIER_DIRECT/8.8.8.8 text/html [Host:%20a] [HTTP/1.1]"), "a.test:80", learnt},
		{squidLine("TCP_TUNNEL/200", "CONNECT error:443", "-", "HIER_DIRECT/8.8.8.8"), "error:443", learnt},
		{squidLine("TCP_DENIED/407", "GET http://a.test/", "guess", "HIER_NONE/-"), "", denied},
		{squidLine("TCP_DENIED/200", "CONNECT a.test:443", "-", "HIER_NONE/-"), "", denied},
		{squidLine("TCP_DENIED_REPLY/403", "GET http://a.test/", "-", "HIER_DIRECT/8.8.8.8"), "", denied},
		{squidLine("TCP_TUNNEL/403", "CONNECT a.test:443", "-", "FIRSTUP_PARENT/10.0.0.1"), "", denied},
		{squidLine("NONE_NONE/409", "CONNECT a.test:443", "-", "HIER_NONE/-"), "", denied},
		{squidLine("NONE_NONE/000", "CONNECT a.test:443", "-", "HIER_NONE/-"), "", skipped},
		{squidLine("NONE_NONE/000", "- error:transaction-end-before-headers", "-", "HIER_NONE/-"), "", skipped},
		{squidLine("TCP_MISS/200", "GET cache_object://localhost/info", "-", "HIER_NONE/-"), "", skipped},
		{squidLine("TCP_MISS/200", "GET ftp://a.test/", "-", "HIER_DIRECT/8.8.8.8"), "", skipped},
		{squidLine("UDP_MISS/000", "ICP_QUERY http://a.test/", "-", "HIER_NONE/-"), "", skipped},
		{squidLine("TCP_TUNNEL/200", "CONNECT a.test:443", "*", "HIER_DIRECT/8.8.8.8"), "", skipped},
		{tunnels("*:443"), "", bad},
		{tunnels("*.test:443"), "", bad},
		{tunnels(".test:443"), "", bad},
		{tunnels("a.test,b.test:443"), "", bad},
		{tunnels("${HOME}:443"), "", bad},
		{tunnels("a.test"), "", bad},
		{tunnels("a.test:443")[:70] + tunnels("b.test:443"), "", bad},
		{combined + `"GET http://a.test/ HTTP/1.1" 403 5 "-" "x" TCP_MISS:HIER_DIRECT`, "a.test:80", learnt},
		{combined + `"GET http://a.test/ HTTP/1.1" 200 5 TCP_MISS:HIER_DIRECT`, "a.test:80", learnt},
		{combined + `"GET http://a.test/ HTTP/1.1" 401 5 "-" "x"`, "a.test:80", learnt},
		{combined + `"GET http://a.test/ HTTP/1.1" 403 5 "-" "x TCP_MISS:HIER_DIRECT"`, "", denied},
		{combined + `"GET /index.html HTTP/1.1" 200 5 "-" "x"`, "", skipped},
		// The first release's tunnels have no status and no id.
		{`{"door":"connect","origin":"a.test:443","outcome":"refused"}`, "a.test:443", learnt},
		{`{"door":"connect","origin":"a.test:443","outcome":"denied"}`, "", denied},
		{`03:04:05 connect a.test:443 -> a.test:443 (8.8.8.8) tcp 403 B up, 5 B down, 1ms`, "a.test:443", learnt},
		{`03:04:05 connect a.test:443 0 B up, 0 B down, 1ms DENIED: a.test:443 is denied by policy (x)`, "", denied},
		{`03:04:05 connect a.test:443 0 B up, 0 B down, 1ms DENI`, "", bad},
		{`{"level":"info","origin":"a.test:443"}`, "", bad},
		{"svcbproxy: reloaded", "", bad},
		{strings.Repeat("x", 2<<20), "", bad},
	} {
		got := learnFrom(t, 0, tt.line)
		if got.lines != tt.want || got.patterns() != tt.patterns {
			t.Errorf("%.200s\ngot %q and %v, want %q and %v", tt.line, got.patterns(), got.lines, tt.patterns, tt.want)
		}
	}
}

func TestEveryWayToSaveALogGivesTheSame(t *testing.T) {
	first, second := tunnels("a.test:443"), tunnels("b.test:443")
	clean := first + second
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	labtest.Check(t, err)
	want := learnFrom(t, 0, clean)
	for name, log := range map[string]string{
		"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(clean, "\n", "\r"),
		"concatenated":     "\ufeff" + first + "\n  \n\ufeff" + second,
		"no final newline": strings.TrimSpace(clean),
		"UTF-16":           utf16,
		"gzip":             gzipped(first) + gzipped(second),
		"UTF-16 in gzip":   gzipped(utf16),
		"copytruncate":     strings.Repeat("\x00", 2<<20) + clean,
	} {
		labtest.Equal(t, name, learnFrom(t, 0, log), want)
	}

	learner := learn.New(0, func(warning string) { t.Error(warning) })
	labtest.Check(t, learner.Read("log", iotest.OneByteReader(strings.NewReader(utf16))))
	labtest.Equal(t, "byte by byte", learner.Config(), want.config)
}

func TestBadLinesAreCountedAndTheFirstIsNamed(t *testing.T) {
	got := learnFrom(t, 0, strings.ReplaceAll(tunnels("a.test:443")+"\nsecret\n"+tunnels("b.test:443")+`{"door":`, "\n", "\r\n"))
	labtest.Equal(t, "patterns", got.patterns(), "a.test:443 b.test:443")
	labtest.Equal(t, "warnings", got.warnings, "log:3: not a line of a json, text, squid or combined log (2 lines not understood in all)\n")
}

func TestCutGzipIsReadAsFarAsItGoes(t *testing.T) {
	rest := gzipped(tunnels("b.test:443"))
	got := learnFrom(t, 0, gzipped(tunnels("a.test:443"))+rest[:len(rest)/2])
	labtest.Equal(t, "patterns", got.patterns(), "a.test:443")
	labtest.Contains(t, got.warnings, "log: the compressed file is cut short")
}

func TestOtherCompressionIsNamed(t *testing.T) {
	err := learn.New(0, nil).Read("log.xz", strings.NewReader("\xfd7zXZ\x00"))
	labtest.ErrorContains(t, err, "log.xz", "compressed with xz")
}

func TestEmptyLogDeniesEverything(t *testing.T) {
	got := learnFrom(t, 0, "")
	labtest.Contains(t, got.warnings, "denies everything")
	labtest.Equal(t, "decision", load(t, got.config).Decide(policy.Request{Host: "a.test", Port: 443}).Action, policy.Deny)
}

func TestOnlyPrivateAddressesThatWereReachedPassTheGuard(t *testing.T) {
	got := learnFrom(t, 0,
		squidLine("TCP_MISS/200", "GET http://wiki.corp/", "-", "HIER_DIRECT/10.1.2.3"),
		squidLine("TCP_MISS/200", "GET http://[fd00::1]/", "-", "FIRSTUP_PARENT/10.0.0.1"),
		squidLine("TCP_MISS/200", "GET http://rebound.test/", "-", "HIER_DIRECT/169.254.169.254"),
		`{"door":"http","method":"GET","origin":"http://app.test","endpoint":"x:1","address":"10.0.0.2","route":"x:1","outcome":"ok"}`,
	)
	labtest.Contains(t, got.warnings, "rebound.test led to 169.254.169.254")
	gateway := load(t, got.config+"private: deny\n")
	for addr, want := range map[string]policy.Action{
		"10.1.2.3": policy.Allow, "fd00::1": policy.Allow, "10.0.0.1": policy.Deny, "10.0.0.2": policy.Deny, "169.254.169.254": policy.Deny,
	} {
		labtest.Equal(t, addr, gateway.CheckAddr(policy.Request{}, netip.AddrPortFrom(netip.MustParseAddr(addr), 80)).Action, want)
	}
}

func TestWildcards(t *testing.T) {
	siblings := tunnels("a.example.com:443", "b.example.com:443")
	for _, tt := range []struct {
		name        string
		minSiblings int
		log, want   string
	}{
		{"only when asked", 0, siblings, "a.example.com:443 b.example.com:443"},
		{"only with enough hosts", 3, siblings + siblings, "a.example.com:443 b.example.com:443"},
		{"deeper hosts go under it", 2, siblings + tunnels("x.y.example.com:443"), "*.example.com:443"},
		{"not the domain, or other ports", 2, siblings + tunnels("example.com:443", "a.example.com:22"),
			"*.example.com:443 a.example.com:22 example.com:443"},
		{"no public suffix", 1, tunnels("a.co.uk:443", "a.github.io:443", "a.test:443", "8.8.8.8:443"),
			"8.8.8.8:443 a.co.uk:443 a.github.io:443 a.test:443"},
		{"not over a denied host", 2, siblings + squidLine("TCP_DENIED/403", "CONNECT x.ads.example.com:443", "-", "HIER_NONE/-"),
			"a.example.com:443 b.example.com:443"},
		{"a request for a login is no such denial", 2,
			siblings + squidLine("TCP_DENIED/407", "CONNECT c.example.com:443", "-", "HIER_NONE/-"), "*.example.com:443"},
	} {
		labtest.Equal(t, tt.name, learnFrom(t, tt.minSiblings, tt.log).patterns(), tt.want)
	}
	labtest.Contains(t, learnFrom(t, 2, siblings+siblings).config, "# 4 requests to 2 hosts")
}

func FuzzAnyLogGivesAConfigurationThatLoads(f *testing.F) {
	f.Add(tunnels("a.b.test:443") + `::1 - a%0ab [02/Jan/2026:03:04:05 +0000] "GET http://a.test/ HTTP/1.1" 200 5 TCP_MISS:HIER_DIRECT`)
	f.Add(`03:04:05 connect "a: b" a.test:443 -> a.test:443 (10.0.0.1) tcp records_of=b.test:443 200 open id=1`)
	f.Add(`{"door":"connect","user":"${X:?}","origin":"[::1]:443","outcome":"ok"}`)
	f.Fuzz(func(t *testing.T, log string) {
		learner := learn.New(1, func(string) {})
		learner.Read("log", strings.NewReader(log))
		unseen := policy.Request{Host: "unseen", Port: 1}
		if load(t, learner.Config()).Decide(unseen).Action != policy.Deny && !strings.Contains(learner.Config(), `"unseen:1"`) {
			t.Errorf("it allows what was not seen:\n%s", learner.Config())
		}
	})
}
