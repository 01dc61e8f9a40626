package interop

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// announcer starts an origin whose origin-svcb document holds the key that rotate last gave it.
func announcer(l *labtest.Lab) (origin *lab.Origin, rotate func() string) {
	var key atomic.Pointer[string]
	origin = l.Origin(&lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"regeninterval": 2, "endpoints": [{"params": {"alpn": ["h2"], "ech": %q}}]}`, *key.Load())
	})})
	rotate = func() string {
		key.Store(new(l.ECH(origin)))
		return *key.Load()
	}
	rotate()
	return origin, rotate
}

func TestKeyRotationReachesTheProxyThroughBIND(t *testing.T) {
	l := labtest.New(t)
	origin, rotate := announcer(l)
	tsig := run(t, "tsig-keygen", "factory")
	bind := startBIND(t, zoneHead+"shop A 127.0.0.1\n", tsig, "update-policy { grant factory zonesub HTTPS; };")
	p, url := startProxy(l, bind), fmt.Sprint("shop.test:", origin.Port)
	publish := func(key string) (string, error) {
		return try(t, binary, "publish", "--once", "--dns", bind, "--ca-file", p.caFile, "--update", bind, "--tsig-key", labtest.File(t, "key", key), "https://"+url)
	}
	if output, err := publish(run(t, "tsig-keygen", "factory")); err == nil || !strings.Contains(output, "BADSIG") {
		t.Errorf("with another key: %v, %s", err, output)
	}
	for round := range 2 {
		key := rotate()
		for _, want := range []string{"changed\n", ""} { // the second run finds nothing to do
			output, err := publish(tsig)
			if _, said, _ := strings.Cut(output, "HTTPS: "); err != nil || said != want {
				t.Fatalf("%v: %s", err, output)
			}
		}
		labtest.Contains(t, run(t, "dig", "+short", "@127.0.0.1", "-p", bind[len("127.0.0.1:"):], fmt.Sprintf("_%d._https.shop.test", origin.Port), "HTTPS"), key)
		run(t, "curl", "-sS", "-X", "POST", p.admin+"api/flush") // in place of waiting for the TTL
		before := origin.Connections()
		p.curl("http", fmt.Sprint("http://", url, "/round", round))
		labtest.Equal(t, "ECH", p.await(fmt.Sprintf(`"/round%d".*"ech":"(\w+)"`, round)), "accepted")
		labtest.Equal(t, "connections, where a retry would make two", origin.Connections()-before, 1)
	}
}

func TestNamedCheckzoneAcceptsEveryFragment(t *testing.T) {
	l := labtest.New(t)
	l.Zone("*.test A 127.0.0.1")
	origin, _ := announcer(l)
	fragment := filepath.Join(t.TempDir(), "https.zone")
	args := []string{"publish", "--once", "--dns", l.DNS.Addr.String(), "--ca-file", l.CAFile(), "--zone-file", fragment, fmt.Sprint("shop.test:", origin.Port)}
	source := func(name, endpoint string) {
		args = append(args, "--source", name+" "+labtest.File(t, "doc.json", `{"regeninterval": 4294967295, "endpoints": [`+endpoint+`]}`))
	}
	var everyOctet strings.Builder
	for c := range 256 {
		fmt.Fprintf(&everyOctet, `\u%04x`, c)
	}
	source("_1._x.a.test SVCB", `{"alias": "_b.test"}`)
	source("_2._x.a.test SVCB", `{}, {"priority": 65535, "target": "b.test", "params": {"ipv6hint": ["::1"], "port": "1", "mandatory": ["port", "ipv6hint"]}}`)
	source("_3._x.a.test SVCB", `{"params": {"key65280": "`+everyOctet.String()+`", "key65281": "", "ohttp": "", "dohpath": "/q{?dns}", "mandatory": ["ohttp", "dohpath"]}}`)
	source("b.test HTTPS", fmt.Sprintf(`{"params": {"port": "%d", "alpn": ["h2"], "no-default-alpn": ""}}`, origin.Port))
	run(t, binary, args...)

	converted := run(t, binary, "convert", "--to", "zone", labtest.File(t, "in", `c.test HTTPS 1 . alpn="a\\,b\\\\c \034(;\255,h2"`+"\nd.test HTTP c.test"))
	zone := labtest.File(t, "test.zone", zoneHead+converted+"$INCLUDE "+fragment+"\n")
	loaded := run(t, "named-checkzone", "-k", "fail", "-i", "none", "-D", "test", zone)
	labtest.Equal(t, loaded, strings.Count(loaded, "IN SVCB")+strings.Count(loaded, "IN HTTPS"), 8)

	// BIND read the same data that we wrote: its own printing of the zone converts to the same records.
	ours, err := os.ReadFile(fragment)
	labtest.Check(t, err)
	again, _ := exec.Command(binary, "convert", "--to", "zone", labtest.File(t, "dump", run(t, "named-checkzone", "-q", "-i", "none", "-D", "test", zone))).Output()
	for line := range strings.Lines(converted + string(ours)) {
		if line[0] != ';' {
			labtest.Contains(t, string(again), line)
		}
	}

	// And it refuses what it would not load, since one such line would take the whole zone down.
	for _, params := range []string{`"dohpath": "nonsense"`, `"dohpath": "/q"`} {
		doc := labtest.File(t, "doc.json", `{"regeninterval": 2, "endpoints": [{"params": {`+params+`}}]}`)
		if output, err := try(t, binary, "publish", "--once", "--dns", "off", "--source", "_1._x.a.test SVCB "+doc); err == nil {
			t.Errorf("published: %s", output)
		}
	}
}

// BenchmarkPublishThousandOrigins times one round, with each origin fetched and its ECH key proved.
func BenchmarkPublishThousandOrigins(b *testing.B) {
	l := labtest.New(b)
	l.Zone("*.test A 127.0.0.1")
	origin, _ := announcer(l)
	args := []string{"publish", "--once", "--dns", l.DNS.Addr.String(), "--ca-file", l.CAFile()}
	for i := range 1000 {
		args = append(args, fmt.Sprintf("https://site%d.test:%d", i, origin.Port))
	}
	var peak int64
	for b.Loop() {
		cmd := exec.Command(binary, args...)
		zone, err := cmd.Output()
		labtest.Check(b, err)
		labtest.Equal(b, "records", strings.Count(string(zone), "ech="), 1000)
		peak = max(peak, cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)
	}
	if b.ReportMetric(float64(peak)/1024, "peak-MiB"); peak >= 100<<10 {
		b.Error("over 100 MiB")
	}
}
