package check

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// shortTimeout is for a probe that can end only by timing out. A test that uses it must hold even if every one of the
// prober's connections times out.
const shortTimeout = 100 * time.Millisecond

// A site is a server for a.test on 127.0.0.1, with its zone and its origin-svcb document. In those, $OWNER is the name
// of its records, $PORT its port, $CLOSED a port that refuses connections, $KEY its ECH key and $OLD one that it has
// dropped.
type site struct {
	scheme   string // https if empty
	records  string // lines of data, for $OWNER
	zone     string // more lines, in place of the A record of a.test
	document string
	hook     lab.Hook

	protocols []string          // by default h2 and http/1.1
	hosts     []string          // in the certificate; by default any
	tls       func(*tls.Config) // if set, the server only shakes hands, with a configuration that this has changed
	plain     bool
	noECH     bool
	second    *secondServer

	untrusted bool // the prober lacks the lab's root
	guard     dial.Guard
	timeout   time.Duration
}

// A secondServer listens on the site's port at 127.0.0.2.
type secondServer struct {
	hosts  []string
	ownECH bool // it has another ECH key; otherwise it leads to the first server
}

// A runningSite is a site whose records can be replaced.
type runningSite struct {
	site
	lab          *labtest.Lab
	origin       svcbresolve.Origin
	placeholders *strings.Replacer
}

func (s site) start(t *testing.T) *runningSite {
	l := labtest.New(t)
	r := &runningSite{site: s, lab: l}
	server := &lab.Origin{Protocols: s.protocols, Hosts: s.hosts, Plain: s.plain}
	keyHolder := server
	if s.noECH {
		keyHolder = new(lab.Origin)
	}
	oldKey := l.ECH(keyHolder)
	keys := []string{"$OLD", oldKey, "$KEY", l.ECH(keyHolder)}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, strings.NewReplacer(keys...).Replace(s.document))
	})
	port := l.Origin(server).Port
	if s.tls != nil {
		port = startHandshakeServer(l, s.tls)
	}
	if s.second != nil {
		s.second.start(l, server)
	}
	r.origin = svcbresolve.Origin{Scheme: cmp.Or(s.scheme, "https"), Host: "a.test", Port: port}
	names := []string{"$OWNER", r.origin.RecordName(), "$PORT", fmt.Sprint(port), "$CLOSED", fmt.Sprint(l.ClosedPort())}
	r.placeholders = strings.NewReplacer(append(names, keys...)...)
	l.DNS.SetHook(s.hook)
	return r
}

func startHandshakeServer(l *labtest.Lab, configure func(*tls.Config)) uint16 {
	cert, err := l.CA.Issue("a.test")
	labtest.Check(l.T, err)
	config := &tls.Config{Certificates: []tls.Certificate{*cert}}
	configure(config)
	return l.TCP(func(conn *net.TCPConn) { tls.Server(conn, config).Handshake() })
}

func (s *secondServer) start(l *labtest.Lab, first *lab.Origin) {
	address := fmt.Sprint("127.0.0.2:", first.Port)
	if s.hosts != nil || s.ownECH {
		l.ECH(l.Origin(&lab.Origin{Listen: address, Hosts: s.hosts}))
		return
	}
	_, err := l.ServeTCP(address, func(client *net.TCPConn) {
		server, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(first.Addr))
		if err != nil {
			return
		}
		go func() {
			defer server.Close()
			client.WriteTo(server)
		}()
		server.WriteTo(client)
	})
	labtest.Check(l.T, err)
}

func (r *runningSite) newProber() *Prober {
	l := r.lab
	resolver, err := svcbresolve.New(svcbresolve.Config{
		Servers:    []string{l.DNS.Addr.String()},
		RecordWait: labtest.Patience,
		Timeout:    labtest.Patience,
	})
	labtest.Check(l.T, err)
	l.T.Cleanup(resolver.Close)
	roots := l.CA.Pool()
	if r.untrusted {
		roots = labtest.New(l.T).CA.Pool()
	}
	prober := NewProber(resolver, roots, r.guard, cmp.Or(r.timeout, labtest.Patience))
	l.T.Cleanup(prober.Close)
	return prober
}

// check publishes the records and checks the site. Beside a.test, two.test has two addresses and none.test has none.
func (r *runningSite) check() Report {
	rrType := "SVCB"
	if r.origin.Scheme == "https" {
		rrType = "HTTPS"
	}
	zone := cmp.Or(r.zone, "a.test A 127.0.0.1") + "\ntwo.test A 127.0.0.1\ntwo.test A 127.0.0.2\n"
	for data := range strings.Lines(r.records) {
		zone += fmt.Sprintf("$OWNER %s %s\n", rrType, data)
	}
	r.lab.Zone("%s", r.placeholders.Replace(zone))
	return r.newProber().Check(r.lab.T.Context(), r.origin)
}

// expectFault wants exactly one fault, with this code and this advice.
func expectFault(t *testing.T, report Report, code, advice string) {
	t.Helper()
	if report.OK || len(report.Faults) != 1 {
		t.Fatalf("want only the fault %s, got %+v", code, report.Faults)
	}
	f := report.Faults[0]
	labtest.Equal(t, f.Detail, f.Code, code)
	labtest.Contains(t, f.Fix, advice)
}

func expectNoFault(t *testing.T, report Report) {
	t.Helper()
	if !report.OK || len(report.Faults) > 0 {
		t.Errorf("want no fault, got %+v", report.Faults)
	}
}

func documentWithECH(key string) string {
	return `{"regeninterval":9,"endpoints":[{"params":{"ech":"` + key + `"}}]}`
}
