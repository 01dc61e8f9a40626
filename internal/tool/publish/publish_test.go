package publish

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

type fixture struct {
	*labtest.Lab
	prober  *check.Prober
	file    string
	command string
	dryRun  bool
	output  bytes.Buffer // the log and the difference
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{Lab: labtest.New(t), file: filepath.Join(t.TempDir(), "https.zone")}
	f.Zone("*.test A 127.0.0.1")
	resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{f.DNS.Addr.String()}})
	labtest.Check(t, err)
	t.Cleanup(resolver.Close)
	f.prober = check.NewProber(resolver, f.CA.Pool(), Guard{}, 3*time.Second)
	t.Cleanup(f.prober.Close)
	return f
}

// A site is an origin whose document a test can change.
type site struct {
	*lab.Origin
	Source
	document atomic.Pointer[string]
}

func (f *fixture) site(host string) *site {
	s := new(site)
	s.Origin = f.Origin(&lab.Origin{Hosts: []string{host, lab.PublicName}, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if document := s.document.Load(); r.URL.Path != check.WellKnownPath || document == nil {
			http.Redirect(w, r, "/elsewhere", http.StatusFound)
		} else {
			fmt.Fprint(w, *document)
		}
	})})
	var err error
	s.Source, err = OriginSource(fmt.Sprintf("https://%s:%d", host, s.Port))
	labtest.Check(f.T, err)
	return s
}

func (s *site) serve(endpoints string, args ...any) *site {
	s.document.Store(new(`{"regeninterval": 2, "endpoints": [` + fmt.Sprintf(endpoints, args...) + `]}`))
	return s
}

func (s *site) line(data string) string { return s.Source.Name + ". 1 IN HTTPS " + data + "\n" }

func (f *fixture) factory(sources ...Source) *Factory {
	fragment, err := ToFile(f.file, f.command, sources)
	labtest.Check(f.T, err)
	return &Factory{Sources: sources, Prober: f.prober, Output: fragment, Concurrency: 4, DryRun: f.dryRun, Diff: &f.output, Log: &f.output}
}

// once runs a round as a new process would.
func (f *fixture) once(sources ...Source) error { return f.factory(sources...).Once(f.T.Context()) }

func (f *fixture) zone() string {
	text, _ := os.ReadFile(f.file)
	return strings.TrimPrefix(string(text), fragmentHeader)
}

func TestOriginSpeaksOnlyForItself(t *testing.T) {
	for url, want := range map[string]string{"https://A.test": "a.test HTTPS", "a.test:8443/": "_8443._https.a.test HTTPS"} {
		s, err := OriginSource(url)
		labtest.Check(t, err)
		labtest.Equal(t, url, s.String(), want)
	}
	for _, url := range []string{"http://a.test", "https://a.test/other", "https://127.0.0.1"} {
		if _, err := OriginSource(url); err == nil {
			t.Errorf("%s was accepted", url)
		}
	}
}

func TestOnlyWhatWorksIsPublished(t *testing.T) {
	decode := func(list string) []byte { raw, _ := base64.StdEncoding.DecodeString(list); return raw[2:] }
	for name, tt := range map[string]struct{ endpoints, want, fault string }{
		"an empty object":    {`{}`, "1 .", ""},
		"the current key":    {`{"params": {"ech": "KEY", "alpn": ["h2"], "ipv4hint": ["127.0.0.1"]}}`, "1 . alpn=h2 ipv4hint=127.0.0.1 ech=KEY", ""},
		"GREASE in the list": {`{"params": {"ech": "GREASED"}}`, "1 . ech=GREASED", ""},
		"an alias":           {`{"alias": "cdn.test"}`, "0 cdn.test.", ""},
		"one of two":         {`{"params": {"ech": "OLD"}}, {"priority": 2}`, "2 .", "left out endpoint 1"},
		"a stale key":        {`{"params": {"ech": "OLD"}}`, "", "rejects the ECH key"},
		"a garbage key":      {`{"params": {"ech": "AAAA"}}`, "", "ech cannot be used"},
		"a dead hint":        {`{"params": {"ipv4hint": ["127.0.0.1", "127.0.0.2"]}}`, "", "a hint does not work"},
		"a hint at no host":  {`{"params": {"ipv4hint": ["0.0.0.0"]}}`, "", "address guard"},
		"another's server":   {`{"params": {"port": "OTHER"}}`, "", "certificate"},
		"a target with _":    {`{"target": "my_pool.test"}`, "", "inner hyphens"},
		"a mapped hint":      {`{"params": {"ipv6hint": ["::ffff:127.0.0.1"]}}`, "", "belongs in ipv4hint"},
		"a later key":        {`{"params": {"ohttp": "", "mandatory": ["ohttp"]}}`, "1 . mandatory=key8 key8", ""},
		"a bad port":         {`{"params": {"port": "25"}}`, "", "refuse port 25"},
		"an unknown key":     {`{}, {"params": {"new": ""}}`, "", "unknown parameter"},
		"too large":          {`{}` + strings.Repeat(" ", 70000), "", "larger than"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			s := f.site("a.test")
			old, key := f.ECH(s.Origin), f.ECH(s.Origin)
			greased := base64.StdEncoding.EncodeToString(ech.List([]byte{0x0a, 0x0a, 0, 0}, decode(old), decode(key)))
			fill := strings.NewReplacer("OLD", old, "KEY", key, "GREASED", greased, "OTHER", fmt.Sprint(f.site("b.test").Port)).Replace
			err := f.once(s.serve("%s", fill(tt.endpoints)).Source)
			labtest.Equal(t, f.output.String(), err != nil, tt.fault != "")
			if labtest.Contains(t, f.output.String(), tt.fault); tt.want != "" {
				labtest.Equal(t, "zone", f.zone(), s.line(fill(tt.want)))
			} else if _, err := os.Stat(f.file); err == nil {
				t.Errorf("the file was written: %s", f.zone())
			}
		})
	}
}

// In split mode the endpoint is another host than the one that serves the document, and holds the key.
func TestSplitMode(t *testing.T) {
	f := newFixture(t)
	backend, front := f.site("a.test"), f.site("a.test")
	key := f.ECH(front.Origin)
	labtest.Check(t, f.once(backend.serve(`{"target": "front.test", "params": {"port": "%d", "ech": %q}}`, front.Port, key).Source))
	labtest.Equal(t, "zone", f.zone(), backend.line(fmt.Sprintf("1 front.test. port=%d ech=%s", front.Port, key)))
}

func TestUntrustedOriginAndRedirectAreRefused(t *testing.T) {
	f := newFixture(t)
	redirecting, impostor := f.site("a.test"), f.site("b.test").serve(`{}`)
	claimed, err := OriginSource(fmt.Sprint("c.test:", impostor.Port))
	labtest.Check(t, err)
	labtest.Equal(t, "outcome", f.once(redirecting.Source, claimed), errFailed)
	labtest.Contains(t, f.output.String(), "302", "certificate")
	labtest.Equal(t, "zone", f.zone(), "")
}

func TestFailingOriginKeepsItsRecordsAcrossARestart(t *testing.T) {
	f := newFixture(t)
	a, b := f.site("a.test").serve(`{}`), f.site("b.test").serve(`{}`)
	labtest.Check(t, f.once(a.Source, b.Source))
	a.Stop()
	labtest.Equal(t, "outcome", f.once(a.Source, b.serve(`{"priority": 2}`).Source), errFailed)
	labtest.Contains(t, f.zone(), a.line("1 ."), b.line("2 ."))
	labtest.Contains(t, f.output.String(), "a.test HTTPS: failed")

	before := f.zone()
	labtest.Equal(t, "with nothing passing", f.once(a.Source), errFailed)
	labtest.Equal(t, "zone", f.zone(), before)
	labtest.Check(t, f.once(b.Source))
	labtest.Equal(t, "without the origin", f.zone(), b.line("2 ."))
}

func TestWritesAndReloadsOnlyOnChange(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the commands are for sh")
	}
	f := newFixture(t)
	s, reloads := f.site("a.test").serve(`{}`), filepath.Join(t.TempDir(), "reloads")
	f.command = "echo broken; false"
	labtest.Contains(t, fmt.Sprint(f.once(s.Source)), "reload command failed", "broken")
	labtest.Check(t, os.Chmod(f.file, 0o640))
	first, _ := os.Stat(f.file)

	f.command = "echo >>'" + reloads + "'"
	labtest.Check(t, errors.Join(f.once(s.Source), f.once(s.Source)))
	second, _ := os.Stat(f.file)
	count, _ := os.ReadFile(reloads)
	labtest.Equal(t, "same file, and reloads", fmt.Sprint(os.SameFile(first, second), len(count)), "true 1")

	labtest.Check(t, f.once(s.serve(`{"priority": 2}`).Source))
	third, _ := os.Stat(f.file)
	entries, _ := os.ReadDir(filepath.Dir(f.file))
	labtest.Equal(t, "same file, mode, and files", fmt.Sprint(os.SameFile(first, third), third.Mode().Perm(), len(entries)), "false -rw-r----- 1")
}

func TestDryRunPrintsTheDifference(t *testing.T) {
	f := newFixture(t)
	s := f.site("a.test").serve(`{}, {"priority": 2}`)
	labtest.Check(t, f.once(s.Source))
	before := f.zone()
	f.output.Reset()
	f.dryRun = true
	labtest.Check(t, f.once(s.serve(`{}, {"priority": 3}`).Source))
	labtest.Equal(t, "difference", f.output.String(), "- "+s.line("2 .")+"+ "+s.line("3 ."))
	labtest.Equal(t, "zone", f.zone(), before)
}

func TestWholeZoneIsNotOverwritten(t *testing.T) {
	_, err := ToFile(labtest.File(t, "zone", "a.test MX 1 b.test"), "", nil)
	labtest.Contains(t, fmt.Sprint(err), "would be lost")
}

func TestNamedSource(t *testing.T) {
	f := newFixture(t)
	s, err := NamedSource("_5432._postgresql.DB.test svcb " + labtest.File(t, "doc.json", `{"regeninterval": 60, "endpoints": [{"target": "pool.test"}]}`))
	labtest.Check(t, err)
	labtest.Check(t, f.once(s))
	labtest.Equal(t, "zone", f.zone(), "_5432._postgresql.db.test. 30 IN SVCB 1 pool.test.\n")
}

func TestPollsBeforeTheTTLAndPastASlowOrigin(t *testing.T) {
	for _, ttl := range []uint32{1, 2, 1800, 1 << 30} {
		if wait := (outcome{passed: true, ttl: ttl}).nextPoll(); wait >= time.Duration(ttl)*time.Second {
			t.Errorf("TTL %d: %v", ttl, wait)
		}
	}
	f := newFixture(t)
	s := f.site("a.test").serve(`{}`)
	slow, err := OriginSource(fmt.Sprint("slow.test:", f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) })))
	labtest.Check(t, err)
	factory := f.factory(slow, s.Source)
	factory.Prober = check.NewProber(f.prober.Resolver, f.CA.Pool(), nil, time.Hour)
	defer factory.Prober.Close()
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() { defer close(stopped); factory.Run(ctx) }()
	defer func() { stop(); <-stopped }()
	labtest.Eventually(t, "the first write", func() bool { return f.zone() == s.line("1 .") })
	s.serve(`{"priority": 2}`)
	labtest.Eventually(t, "the second", func() bool { return f.zone() == s.line("2 .") })
}

func TestOwnerThatIsACNAMEIsRefused(t *testing.T) {
	f := newFixture(t)
	s := f.site("a.test").serve(`{}`)
	f.Zone("a.test A 127.0.0.1\n%s CNAME a.test", s.Source.Name)
	labtest.Equal(t, "outcome", f.once(s.Source), errFailed)
	labtest.Contains(t, f.output.String(), "is a CNAME")

	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, s.Source.Name+" A", s.Source.Name+" AAAA"))
	f.prober.Resolver.Flush()
	labtest.Equal(t, "when DNS does not say", f.once(s.Source), errFailed)

	f.DNS.SetHook(nil)
	f.Zone("a.test A 127.0.0.1\n*.a.test CNAME a.test")
	f.prober.Resolver.Flush()
	labtest.Equal(t, "under a wildcard", f.once(s.Source), nil)
}

func TestKeyAnnouncedEarlyDoesNotCostTheSiteECH(t *testing.T) {
	f := newFixture(t)
	s := f.site("a.test")
	const endpoints = `{"params": {"ech": %q}}, {"priority": 2}`
	labtest.Check(t, f.once(s.serve(endpoints, f.ECH(s.Origin)).Source))
	before := f.zone()
	labtest.Equal(t, "outcome", f.once(s.serve(endpoints, f.ECH(new(lab.Origin))).Source), errFailed)
	labtest.Equal(t, "zone", f.zone(), before)
}

// portSpy allows no address, and so gets each into the log.
type portSpy struct{ Guard }

func (portSpy) CheckAddr(to netip.AddrPort) error { return fmt.Errorf("asked for %s", to) }

func TestDNSProtocolsAreProbedOnTheirOwnPorts(t *testing.T) {
	f := newFixture(t)
	f.prober = check.NewProber(f.prober.Resolver, nil, portSpy{}, time.Second)
	defer f.prober.Close()
	s, err := NamedSource("_dns.a.test SVCB " + labtest.File(t, "doc.json",
		`{"regeninterval": 60, "endpoints": [{"params": {"alpn": ["h2"], "dohpath": "/q{?dns}"}}, {"params": {"alpn": ["dot"]}}]}`))
	labtest.Check(t, err)
	f.once(s)
	labtest.Contains(t, f.output.String(), "asked for 127.0.0.1:443", "asked for 127.0.0.1:853")
}

func TestFailedReloadIsRetried(t *testing.T) {
	f := newFixture(t)
	s, err := NamedSource("_1._x.a.test SVCB " + labtest.File(t, "doc.json", `{"regeninterval": 3600, "endpoints": [{}]}`))
	labtest.Check(t, err)
	out := ToWriter(io.Discard)
	factory := &Factory{Sources: []Source{s}, Prober: f.prober, Output: out, Concurrency: 1, Log: io.Discard}
	labtest.Check(t, factory.Once(t.Context())) // after which nothing needs the network, and time can be simulated
	synctest.Test(t, func(t *testing.T) {
		var tries atomic.Int32
		out.reload = func(context.Context) error { tries.Add(1); return errors.New("the name server is down") }
		ctx, stop := context.WithTimeout(t.Context(), 3*retryPoll)
		defer stop()
		factory.Run(ctx)
		labtest.Equal(t, "tries", tries.Load(), 3)
	})
}

const keyFile = "# for the factory\nkey \"Factory\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2Vj//8=\";\n};\n"

func TestReplyMustBeSignedWithTheKey(t *testing.T) {
	key, err := parseKey(keyFile)
	labtest.Check(t, err)
	for secret, want := range map[string]string{"": "not signed", "b3RoZXI=": "bad signature", key.secret: "<nil>"} {
		port := labtest.New(t).TCP(func(conn *net.TCPConn) {
			framed := &dns.Conn{Conn: conn}
			query, _ := framed.ReadMsg()
			reply := new(dns.Msg).SetReply(query)
			wire, _ := reply.Pack()
			if secret != "" {
				wire, _, _ = dns.TsigGenerate(reply.SetTsig(key.name, key.algorithm, tsigFudge, time.Now().Unix()), secret, query.IsTsig().MAC, false)
			}
			framed.Write(wire)
		})
		_, err := Updater{Server: fmt.Sprint("127.0.0.1:", port), Key: key}.Get(t.Context(), dnsmsg.Question{Name: "a.test", Type: dns.TypeHTTPS})
		labtest.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzKey(f *testing.F) {
	f.Add(keyFile)
	f.Add("hmac-sha512:name:c2Vj\n")
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := parseKey(text); err == nil && (key.secret == "" || !dns.IsFqdn(key.name)) {
			t.Fatalf("%q gave %+v", text, key)
		}
	})
}
