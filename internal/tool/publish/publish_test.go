package publish

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
)

func TestOriginSourceTakesOnlyAnHTTPSOrigin(t *testing.T) {
	for url, want := range map[string]string{"https://A.test": "a.test HTTPS", "a.test:8443/": "_8443._https.a.test HTTPS"} {
		s, err := OriginSource(url)
		labtest.Check(t, err)
		labtest.Equal(t, url, s.String(), want)
	}
	for _, url := range []string{"http://a.test", "https://a.test/other", "https://127.0.0.1"} {
		_, err := OriginSource(url)
		if err == nil {
			t.Errorf("%s was accepted", url)
		}
	}
}

// withGREASE joins ECHConfigLists, given in base64, behind a config of an unknown version.
func withGREASE(t *testing.T, lists ...string) string {
	configs := [][]byte{{0x0a, 0x0a, 0, 0}}
	for _, list := range lists {
		raw, err := base64.StdEncoding.DecodeString(list)
		labtest.Check(t, err)
		configs = append(configs, raw[2:]) // without the list's length
	}
	return base64.StdEncoding.EncodeToString(ech.List(configs...))
}

func TestOnlyWhatWorksIsPublished(t *testing.T) {
	// KEY is the site's ECH key, OLD one that it has dropped, and GREASED a list with both. OTHER is another site's port.
	for name, tt := range map[string]struct{ endpoints, want, fault string }{
		"an empty object": {`{}`, "1 .", ""},
		"the current key": {
			endpoints: `{"params": {"ech": "KEY", "alpn": ["h2"], "ipv4hint": ["127.0.0.1"]}}`,
			want:      "1 . alpn=h2 ipv4hint=127.0.0.1 ech=KEY",
		},
		"GREASE in the list":    {`{"params": {"ech": "GREASED"}}`, "1 . ech=GREASED", ""},
		"an alias":              {`{"alias": "cdn.test"}`, "0 cdn.test.", ""},
		"one of two":            {`{"params": {"ech": "OLD"}}, {"priority": 2}`, "2 .", "left out endpoint 1"},
		"a stale key":           {`{"params": {"ech": "OLD"}}`, "", "rejects the ECH key"},
		"a garbage key":         {`{"params": {"ech": "AAAA"}}`, "", "ech cannot be used"},
		"a dead hint":           {`{"params": {"ipv4hint": ["127.0.0.1", "127.0.0.2"]}}`, "", "a hint does not work"},
		"an unspecified hint":   {`{"params": {"ipv4hint": ["0.0.0.0"]}}`, "", "address guard"},
		"another's server":      {`{"params": {"port": "OTHER"}}`, "", "certificate"},
		"a target with _":       {`{"target": "my_pool.test"}`, "", "inner hyphens"},
		"a mapped hint":         {`{"params": {"ipv6hint": ["::ffff:127.0.0.1"]}}`, "", "belongs in ipv4hint"},
		"a key after RFC 9460":  {`{"params": {"ohttp": "", "mandatory": ["ohttp"]}}`, "1 . mandatory=key8 key8", ""},
		"later keys":            {`{"params": {"tls-supported-groups": ["29"], "pvd": ""}}`, `1 . key9=\000\029 key11`, ""},
		"a malformed later key": {`{"params": {"key9": "x"}}`, "", "wrong length"},
		"a bad port":            {`{"params": {"port": "25"}}`, "", "refuse port 25"},
		"an unknown key":        {`{}, {"params": {"new": ""}}`, "", "unknown parameter"},
		"too large":             {`{}` + strings.Repeat(" ", 70000), "", "larger than"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			s := f.startSite("a.test")
			oldKey := f.ECH(s.Origin)
			key := f.ECH(s.Origin)
			placeholders := strings.NewReplacer(
				"OLD", oldKey,
				"KEY", key,
				"GREASED", withGREASE(t, oldKey, key),
				"OTHER", fmt.Sprint(f.startSite("b.test").Port),
			)
			s.serve("%s", placeholders.Replace(tt.endpoints))

			err := f.runOnce(s.Source)
			labtest.Equal(t, f.output.String(), err != nil, tt.fault != "")
			labtest.Contains(t, f.output.String(), tt.fault)
			if tt.want != "" {
				labtest.Equal(t, "zone", f.published(), s.zoneLine(placeholders.Replace(tt.want)))
			} else if _, err := os.Stat(f.file); err == nil {
				t.Errorf("the file was written: %s", f.published())
			}
		})
	}
}

// In split mode the endpoint is another host than the one that serves the document, and holds the key.
func TestECHInSplitModeIsPublished(t *testing.T) {
	f := newFixture(t)
	backend, front := f.startSite("a.test"), f.startSite("a.test")
	key := f.ECH(front.Origin)
	backend.serve(`{"target": "front.test", "params": {"port": "%d", "ech": %q}}`, front.Port, key)
	labtest.Check(t, f.runOnce(backend.Source))
	labtest.Equal(t, "zone", f.published(), backend.zoneLine(fmt.Sprintf("1 front.test. port=%d ech=%s", front.Port, key)))
}

func TestUntrustedOriginAndRedirectAreRefused(t *testing.T) {
	f := newFixture(t)
	redirecting, other := f.startSite("a.test"), f.startSite("b.test")
	other.serve(`{}`)
	wrongCertificate, err := OriginSource(fmt.Sprint("c.test:", other.Port))
	labtest.Check(t, err)
	labtest.Equal(t, "outcome", f.runOnce(redirecting.Source, wrongCertificate), errFailed)
	labtest.Contains(t, f.output.String(), "302", "certificate")
	labtest.Equal(t, "zone", f.published(), "")
}

func TestFailingOriginKeepsItsRecordsAcrossARestart(t *testing.T) {
	f := newFixture(t)
	a, b := f.startSite("a.test"), f.startSite("b.test")
	a.serve(`{}`)
	b.serve(`{}`)
	labtest.Check(t, f.runOnce(a.Source, b.Source))

	a.Stop()
	b.serve(`{"priority": 2}`)
	labtest.Equal(t, "outcome", f.runOnce(a.Source, b.Source), errFailed)
	labtest.Contains(t, f.published(), a.zoneLine("1 ."), b.zoneLine("2 ."))
	labtest.Contains(t, f.output.String(), "a.test HTTPS: failed")

	before := f.published()
	labtest.Equal(t, "outcome when every source fails", f.runOnce(a.Source), errFailed)
	labtest.Equal(t, "zone when every source fails", f.published(), before)

	labtest.Check(t, f.runOnce(b.Source))
	labtest.Equal(t, "zone when the origin is no longer a source", f.published(), b.zoneLine("2 ."))
}

func TestWritesAndReloadsOnlyOnChange(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the commands are for sh")
	}
	f := newFixture(t)
	stat := func() os.FileInfo {
		info, err := os.Stat(f.file)
		labtest.Check(t, err)
		return info
	}
	s := f.startSite("a.test")
	s.serve(`{}`)
	f.reloadCommand = "echo broken; false"
	labtest.Contains(t, fmt.Sprint(f.runOnce(s.Source)), "reload command failed", "broken")
	labtest.Check(t, os.Chmod(f.file, 0o640))
	first := stat()

	// Without a change, the next round retries the failed reload, and the one after it does nothing.
	reloadLog := filepath.Join(t.TempDir(), "reloads")
	f.reloadCommand = "echo >>'" + reloadLog + "'"
	labtest.Check(t, f.runOnce(s.Source))
	labtest.Check(t, f.runOnce(s.Source))
	reloads, err := os.ReadFile(reloadLog)
	labtest.Check(t, err)
	labtest.Equal(t, "reloads", bytes.Count(reloads, []byte("\n")), 1)
	labtest.Equal(t, "the file is the same", os.SameFile(first, stat()), true)

	s.serve(`{"priority": 2}`)
	labtest.Check(t, f.runOnce(s.Source))
	labtest.Equal(t, "the file is the same after a change", os.SameFile(first, stat()), false)
	labtest.Equal(t, "mode", stat().Mode().Perm(), 0o640)
	entries, err := os.ReadDir(filepath.Dir(f.file))
	labtest.Check(t, err)
	labtest.Equal(t, "files in the folder", len(entries), 1)
}

func TestDryRunPrintsTheDifference(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}, {"priority": 2}`)
	labtest.Check(t, f.runOnce(s.Source))
	before := f.published()
	f.output.Reset()
	f.dryRun = true
	s.serve(`{}, {"priority": 3}`)
	labtest.Check(t, f.runOnce(s.Source))
	labtest.Equal(t, "difference", f.output.String(), "- "+s.zoneLine("2 .")+"+ "+s.zoneLine("3 ."))
	labtest.Equal(t, "zone", f.published(), before)
}

func TestWholeZoneIsNotOverwritten(t *testing.T) {
	_, err := ToFile(labtest.File(t, "zone", "a.test MX 1 b.test"), "", nil)
	labtest.Contains(t, fmt.Sprint(err), "would be lost")
}

// Earlier versions did not know keys 9 to 12, and stored whatever bytes a document gave them.
func TestStoredValuesOfLaterKeysAreKept(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}`)
	const stored = "b.test. 60 IN HTTPS 1 . mandatory=key9 key9=29,23 key10=/dns key11=x key12\n"
	labtest.Check(t, os.WriteFile(f.file, []byte(fragmentHeader+stored), 0o600))

	failing := fileSource(t, "b.test HTTPS", "")
	labtest.Equal(t, "outcome", f.runOnce(s.Source, failing), errFailed)
	labtest.Equal(t, "zone", f.published(), s.zoneLine("1 .")+stored)
}

func TestNamedSourceIsPublishedFromAFile(t *testing.T) {
	f := newFixture(t)
	s := fileSource(t, "_5432._postgresql.DB.test svcb", `{"regeninterval": 60, "endpoints": [{"target": "pool.test"}]}`)
	labtest.Check(t, f.runOnce(s))
	labtest.Equal(t, "zone", f.published(), "_5432._postgresql.db.test. 30 IN SVCB 1 pool.test.\n")
}

func TestNextPollComesBeforeTheTTLEnds(t *testing.T) {
	for _, ttl := range []uint32{1, 2, 1800, 1 << 30} {
		interval := outcome{upToDate: true, ttl: ttl}.pollInterval()
		if interval >= time.Duration(ttl)*time.Second {
			t.Errorf("TTL %d: %v", ttl, interval)
		}
	}
}

func TestSilentOriginDelaysNoOther(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}`)
	silentPort := f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) })
	silent, err := OriginSource(fmt.Sprint("silent.test:", silentPort))
	labtest.Check(t, err)
	factory := f.newFactory(silent, s.Source)
	factory.Prober = check.NewProber(f.prober.Resolver, f.CA.Pool(), nil, time.Hour) // so that the silent origin never fails
	defer factory.Prober.Close()

	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	running.Go(func() { factory.Run(ctx) })
	labtest.Eventually(t, "the first write", func() bool { return f.published() == s.zoneLine("1 .") })
	s.serve(`{"priority": 2}`)
	labtest.Eventually(t, "the second write", func() bool { return f.published() == s.zoneLine("2 .") })
}

func TestKeyAnnouncedEarlyDoesNotCostTheSiteECH(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	const endpoints = `{"params": {"ech": %q}}, {"priority": 2}`
	s.serve(endpoints, f.ECH(s.Origin))
	labtest.Check(t, f.runOnce(s.Source))
	before := f.published()
	s.serve(endpoints, f.ECH(new(lab.Origin)))
	labtest.Equal(t, "outcome", f.runOnce(s.Source), errFailed)
	labtest.Equal(t, "zone", f.published(), before)
}

// denyAllGuard allows no address. Its error puts each address that would have been dialled into the log.
type denyAllGuard struct{ Guard }

func (denyAllGuard) CheckAddr(to netip.AddrPort) error { return fmt.Errorf("asked for %s", to) }

func TestDNSProtocolsAreProbedOnTheirOwnPorts(t *testing.T) {
	f := newFixture(t)
	f.prober = check.NewProber(f.prober.Resolver, nil, denyAllGuard{}, labtest.Patience)
	defer f.prober.Close()
	for _, owner := range []string{"_dns.a.test", "_9953._dns.a.test"} {
		f.output.Reset()
		s := fileSource(t, owner+" SVCB",
			`{"regeninterval": 60, "endpoints": [{"params": {"alpn": ["h2"], "dohpath": "/q{?dns}"}}, {"params": {"alpn": ["dot"]}}]}`)
		labtest.Equal(t, "outcome", f.runOnce(s), errFailed)
		labtest.Contains(t, f.output.String(), "asked for 127.0.0.1:443", "asked for 127.0.0.1:853")
	}
}

func TestFailedReloadIsRetried(t *testing.T) {
	f := newFixture(t)
	s := fileSource(t, "_1._x.a.test SVCB", `{"regeninterval": 3600, "endpoints": [{}]}`)
	out := ToWriter(io.Discard)
	factory := &Factory{Sources: []Source{s}, Prober: f.prober, DNS: f.dns, Output: out, Concurrency: 1, Log: io.Discard}
	// Once the records are published, a poll needs no network, so the clock can be simulated.
	labtest.Check(t, factory.Once(t.Context()))
	synctest.Test(t, func(t *testing.T) {
		var tries atomic.Int32
		out.reload = func(context.Context) error {
			tries.Add(1)
			return errors.New("the name server is down")
		}
		ctx, stop := context.WithTimeout(t.Context(), 3*retryInterval)
		defer stop()
		factory.Run(ctx)
		labtest.Equal(t, "tries", tries.Load(), 3)
	})
}
