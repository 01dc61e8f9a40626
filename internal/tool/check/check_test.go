package check

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestFaults(t *testing.T) {
	all := []string{"h3", "h2", "http/1.1"}
	for name, tt := range map[string]struct {
		origin  *lab.Origin
		records string // @ is the origin's port, KEY its ECH key, and OLD one that it has dropped
		want    string
	}{
		"healthy":        {&lab.Origin{Protocols: all}, "HTTPS 1 . port=@ alpn=h3,h2 ipv4hint=127.0.0.1 ech=KEY", ""},
		"only hints":     {&lab.Origin{}, "HTTPS 1 b.test ipv4hint=127.0.0.1", ""},
		"only QUIC":      {&lab.Origin{Protocols: all[:1]}, "HTTPS 1 a.test alpn=h3 no-default-alpn", ""},
		"stale hint":     {&lab.Origin{}, "HTTPS 1 . port=@ ipv4hint=127.0.0.2", "stale-hint"},
		"stale key":      {&lab.Origin{Protocols: all}, "HTTPS 1 . port=@ alpn=h3 ech=OLD", "stale-ech"},
		"ECH is off":     {&lab.Origin{}, "HTTPS 1 . port=@ ech=OLD", "ech-disabled"},
		"h3 not served":  {&lab.Origin{}, "HTTPS 1 . port=@ alpn=h3,h2", "h3-not-served"},
		"only h3, twice": {&lab.Origin{}, "HTTPS 1 c.test port=@ alpn=h3 no-default-alpn", "h3-not-served"},
		"h2 not served":  {&lab.Origin{Protocols: all[2:]}, "HTTPS 1 . port=@ alpn=h2", "alpn"},
		"certificate":    {&lab.Origin{Hosts: []string{"b.test"}}, "HTTPS 1 . port=@", "certificate"},
		"not TLS":        {&lab.Origin{Plain: true}, "HTTPS 1 . port=@", "tls"},
		"a dead backup":  {&lab.Origin{}, "HTTPS 1 . port=@\nHTTPS 2 . port=CLOSED", "unreachable"},
		"no address":     {&lab.Origin{}, "HTTPS 1 . port=@\nHTTPS 2 b.test", "no-address"},
		"mixed ECH":      {&lab.Origin{}, "HTTPS 1 . port=@ ech=KEY\nHTTPS 2 . port=@", "mixed-ech"},
		"alias loop":     {&lab.Origin{}, "HTTPS 0 _@._https.a.test", "alias-loop"},
		"malformed":      {&lab.Origin{}, "RAW 0001", "malformed"},
		"inconsistent":   {&lab.Origin{}, "HTTPS 1 . no-default-alpn", "inconsistent"},
		"unusable ech":   {&lab.Origin{}, "HTTPS 1 . ech=AAAA", "bad-record"},
		"DNS lags":       {&lab.Origin{Name: `{"regeninterval":9,"endpoints":[{"params":{"ech":"OLD"}}]}`}, "HTTPS 1 . ech=KEY", "origin-svcb"},
		"DNS is in step": {&lab.Origin{Name: `{"regeninterval":9,"endpoints":[{"params":{"ech":"KEY"}}]}`}, "HTTPS 1 . ech=KEY", ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			holder := tt.origin
			if name == "ECH is off" {
				holder = new(lab.Origin)
			}
			keys := strings.NewReplacer("OLD", l.ECH(holder), "KEY", l.ECH(holder))
			document := keys.Replace(tt.origin.Name)
			tt.origin.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, document) })
			port := l.Origin(tt.origin).Port
			zone := "a.test A 127.0.0.1\nc.test A 127.0.0.1\nc.test A 127.0.0.2"
			for line := range strings.Lines(tt.records) {
				zone += "\n_@._https.a.test " + line
			}
			l.Zone("%s", strings.NewReplacer("@", fmt.Sprint(port), "=CLOSED", fmt.Sprint("=", l.ClosedPort())).Replace(keys.Replace(zone)))

			resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{l.DNS.Addr.String()}, RecordWait: time.Hour})
			labtest.Check(t, err)
			defer resolver.Close()
			prober := NewProber(resolver, l.CA.Pool(), nil, 3*time.Second)
			defer prober.Close()
			report := prober.Check(t.Context(), svcbresolve.Origin{Scheme: "https", Host: "a.test", Port: port})

			var codes []string
			for _, f := range report.Faults {
				if codes = append(codes, f.Code); f.Fix == "" {
					t.Errorf("%s has no fix", f.Code)
				}
			}
			labtest.Equal(t, fmt.Sprint(report.Faults), strings.Join(slices.Compact(codes), " "), tt.want)
			labtest.Equal(t, "ok", report.OK, tt.want == "")
			switch name {
			case "healthy":
				labtest.Equal(t, "probes", len(report.Probes), 3)
			case "only hints":
				labtest.Contains(t, fmt.Sprint(report.Notes), "b.test has no A or AAAA")
			case "only QUIC":
				labtest.Contains(t, fmt.Sprint(report.Notes), "clients that fall back")
			}
		})
	}
}
