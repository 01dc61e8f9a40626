package compat

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A site has records that bring out the JSON keys and the metrics, of which many appear only when they have a value.
type site struct {
	shell
	lab    *labtest.Lab
	lookup string // the flags that lead to the lab
	ech    string // the origin's ECHConfigList, in base64
}

func newSite(t *testing.T) site {
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{})
	ech := l.ECH(origin)
	// Neither shop.test nor cdn.test has an address, so nothing falls back to port 443.
	l.Zone(`
		shop.test  HTTPS 0 www.test
		www.test   CNAME cdn.test
		cdn.test   HTTPS 1 dead.test mandatory=ech alpn=h2 port=%[1]d ech=%[3]s
		cdn.test   HTTPS 2 hint.test alpn=h2 port=%[2]d ech=%[3]s ipv4hint=127.0.0.1
		cdn.test   HTTPS 3 . port=25
		dead.test  A     127.0.0.1
		plain.test A     127.0.0.1`, l.ClosedPort(), origin.Port, ech)
	l.DNS.SetHook(func(_ string, reply *dns.Msg) bool {
		reply.AuthenticatedData = true
		return true
	})
	sh := newShell(t)
	sh.write("roots.pem", string(l.CA.PEM()))
	return site{sh, l, fmt.Sprintf("--dns %s --ca-file roots.pem", l.DNS.Addr), ech}
}

const (
	alice         = "alice:password@"
	aliceHtpasswd = "alice:{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n"
)

// serveTraffic starts a proxy, sends requests of several kinds through it, and waits until it has recorded them all.
func (s site) serveTraffic() *server {
	t := s.t
	parent := s.lab.Origin(&lab.Origin{Plain: true})
	s.write("htpasswd", aliceHtpasswd)
	// The long waits keep a busy machine from changing which attempts are made.
	s.write("config.yaml", fmt.Sprintf(`
htpasswd: htpasswd
record-wait: 1m
attempt-delay: 1m
rules:
  - {name: watched, hosts: shop.test, action: report}
  - {name: chained, hosts: plain.test, action: allow, parent: "http://%s"}
  - {name: blocked, hosts: blocked.test, action: deny}
`, parent.Addr))
	srv := s.serve(words("--config config.yaml %s %s", onFreePorts, s.lookup)...)

	// With every answer cached, each request sees the whole resolution.
	srv.admin(http.MethodPost, "/api/explain?url=https://shop.test")
	requests := []struct {
		proxy, url string
		status     int
	}{
		{"http://", "http://shop.test/page", http.StatusOK},
		{"http://", "https://shop.test/", http.StatusOK},
		{"socks5://", "https://shop.test/", http.StatusOK},
		{"http://", fmt.Sprintf("http://plain.test:%d/", parent.Port), http.StatusOK},
		{"http://", "http://blocked.test/", http.StatusForbidden},
	}
	for _, r := range requests {
		transport := srv.through(r.proxy + alice)
		transport.TLSClientConfig = &tls.Config{RootCAs: s.lab.CA.Pool()}
		labtest.Equal(t, "status of "+r.url, get(t, transport, r.url).status, r.status)
	}
	labtest.Eventually(t, "every request is in the log", func() bool {
		return strings.Count(srv.stdout.String(), "\n") >= len(requests)
	})
	return srv
}
