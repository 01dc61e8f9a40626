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

// startECHOrigin starts an origin whose origin-svcb document holds the key that rotate last gave it.
func startECHOrigin(l *labtest.Lab) (origin *lab.Origin, rotate func() string) {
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
	origin, rotate := startECHOrigin(l)
	tsigKey := run(t, "tsig-keygen", "factory")
	bind := startBIND(t, zoneHead+"shop A 127.0.0.1\n", tsigKey, "update-policy { grant factory zonesub HTTPS; };")
	p := startProxy(l, bind)
	authority := fmt.Sprint("shop.test:", origin.Port)
	owner := fmt.Sprintf("_%d._https.shop.test", origin.Port)
	publishArgs := func(tsigKey string) []string {
		return []string{
			"publish", "--once", "--dns", bind, "--ca-file", p.caFile, "--timeout", labtest.Patience.String(),
			"--update", bind, "--tsig-key", labtest.File(t, "key", tsigKey), "https://" + authority,
		}
	}

	wrongKey := run(t, "tsig-keygen", "factory")
	output, err := try(t, binary, publishArgs(wrongKey)...)
	if err == nil || !strings.Contains(output, "BADSIG") {
		t.Errorf("with another key: %v, %s", err, output)
	}

	for round := range 2 {
		echKey := rotate()
		labtest.Contains(t, run(t, binary, publishArgs(tsigKey)...), "HTTPS: changed\n")
		labtest.Equal(t, "output with nothing to change", run(t, binary, publishArgs(tsigKey)...), "")
		labtest.Contains(t, dig(t, bind, "+short", owner, "HTTPS"), echKey)

		run(t, "curl", "-sS", "-X", "POST", p.admin+"api/flush") // in place of waiting for the TTL
		before := origin.Connections()
		p.curl("http", fmt.Sprint("http://", authority, "/round", round))
		labtest.Equal(t, "ECH", p.await(fmt.Sprintf(`"/round%d".*"ech":"(\w+)"`, round)), "accepted")
		labtest.Equal(t, "connections, where a retry would make two", origin.Connections()-before, 1)
	}
}

// publishUnusualRecords publishes six records that are hard to write as text, and returns the fragment's path.
func publishUnusualRecords(t *testing.T) string {
	l := labtest.New(t)
	l.Zone("shop.test A 127.0.0.1\nb.test A 127.0.0.1")
	origin, _ := startECHOrigin(l)
	fragment := filepath.Join(t.TempDir(), "https.zone")
	args := []string{
		"publish", "--once", "--dns", l.DNS.Addr.String(), "--ca-file", l.CAFile(), "--timeout", labtest.Patience.String(),
		"--zone-file", fragment, fmt.Sprint("shop.test:", origin.Port),
	}
	addSource := func(ownerAndType, endpoints string) {
		document := labtest.File(t, "doc.json", `{"regeninterval": 4294967295, "endpoints": [`+endpoints+`]}`)
		args = append(args, "--source", ownerAndType+" "+document)
	}
	var everyOctet strings.Builder
	for c := range 256 {
		fmt.Fprintf(&everyOctet, `\u%04x`, c)
	}
	addSource("_1._x.a.test SVCB", `{"alias": "_b.test"}`)
	addSource("_2._x.a.test SVCB", `{}, {"priority": 65535, "target": "b.test",
		"params": {"ipv6hint": ["::1"], "port": "1", "mandatory": ["port", "ipv6hint"]}}`)
	addSource("_3._x.a.test SVCB", `{"params": {"key65280": "`+everyOctet.String()+`", "key65281": "",
		"ohttp": "", "dohpath": "/q{?ct,dns}",
		"tls-supported-groups": ["29", "23"], "docpath": ["a,b", "c"], "pvd": "", "oots": ["dot:10"], "mandatory": ["ohttp", "dohpath"]}}`)
	addSource("b.test HTTPS", fmt.Sprintf(`{"params": {"port": "%d", "alpn": ["h2"], "no-default-alpn": ""}}`, origin.Port))
	run(t, binary, args...)
	return fragment
}

func TestNamedCheckzoneAcceptsEveryFragment(t *testing.T) {
	fragment := publishUnusualRecords(t)
	input := labtest.File(t, "in", `c.test HTTPS 1 . alpn="a\\,b\\\\c \034(;\255,h2"`+"\nd.test HTTP c.test")
	converted := convertToZone(t, input)
	zone := labtest.File(t, "test.zone", zoneHead+converted+"$INCLUDE "+fragment+"\n")
	loaded := run(t, "named-checkzone", "-k", "fail", "-i", "none", "-D", "test", zone)
	labtest.Equal(t, loaded, strings.Count(loaded, "IN SVCB")+strings.Count(loaded, "IN HTTPS"), 8)

	// BIND read the same data that we wrote: its own printing of the zone converts to the same records.
	published, err := os.ReadFile(fragment)
	labtest.Check(t, err)
	dump := run(t, "named-checkzone", "-q", "-i", "none", "-D", "test", zone)
	reconverted := convertToZone(t, labtest.File(t, "dump", dump))
	for line := range strings.Lines(converted + string(published)) {
		if !strings.HasPrefix(line, ";") {
			labtest.Contains(t, reconverted, line)
		}
	}
}

// convertToZone returns what convert writes, without its warnings.
func convertToZone(t *testing.T, file string) string {
	t.Helper()
	zone, err := exec.Command(binary, "convert", "--to", "zone", file).Output()
	labtest.Check(t, err)
	return string(zone)
}

// One such record would keep BIND from loading the whole zone.
func TestPublishRefusesABadDoHPath(t *testing.T) {
	for _, path := range []string{"nonsense", "/q", "/q{?dns", "/q{?a.b,dns}"} {
		doc := labtest.File(t, "doc.json", `{"regeninterval": 2, "endpoints": [{"params": {"dohpath": "`+path+`"}}]}`)
		output, err := try(t, binary, "publish", "--once", "--dns", "off", "--source", "_1._x.a.test SVCB "+doc)
		if err == nil || !strings.Contains(output, "dohpath") {
			t.Errorf("%s: %v, %s", path, err, output)
		}
	}
}

// BenchmarkPublishThousandOrigins times one round, with each origin fetched and its ECH key proved.
func BenchmarkPublishThousandOrigins(b *testing.B) {
	l := labtest.New(b)
	origin, _ := startECHOrigin(l)
	var zone strings.Builder
	args := []string{"publish", "--once", "--dns", l.DNS.Addr.String(), "--ca-file", l.CAFile()}
	for i := range 1000 {
		args = append(args, fmt.Sprintf("https://site%d.test:%d", i, origin.Port))
		fmt.Fprintf(&zone, "site%d.test A 127.0.0.1\n", i)
	}
	l.Zone("%s", zone.String())
	var peakKiB int64
	for b.Loop() {
		cmd := exec.Command(binary, args...)
		zone, err := cmd.Output()
		labtest.Check(b, err)
		labtest.Equal(b, "records", strings.Count(string(zone), "ech="), 1000)
		peakKiB = max(peakKiB, cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)
	}
	b.ReportMetric(float64(peakKiB)/1024, "peak-MiB")
	if peakKiB >= 100<<10 {
		b.Error("over 100 MiB")
	}
}
