package proxy_test

import (
	"crypto/tls"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const (
	// forever is a wait that no test outlasts, so a test that passes did not sit it out.
	forever = time.Hour
	// connLifetime ends a client's connection or request that hangs. One may span many steps, so it outlasts a step's wait.
	connLifetime = 3 * labtest.Patience
	anyPort      = "127.0.0.1:0"
)

// A fixture is a lab and a proxy. The proxy starts at its first use, so that a test can change cfg before.
type fixture struct {
	*labtest.Lab
	cfg    proxy.Config
	log    logBuffer
	server *proxy.Server    // nil until start
	user   *url.Userinfo    // what clients authenticate with
	cert   *tls.Certificate // what they show the TLS listener
}

// newFixture also makes the test parallel.
func newFixture(t *testing.T) *fixture {
	t.Parallel()
	return newSerialFixture(t)
}

// newSerialFixture sets the time-outs to forever, so that none expires but in a test that is about it.
func newSerialFixture(t testing.TB) *fixture {
	f := &fixture{Lab: labtest.New(t)}
	f.cfg = proxy.Config{
		Listen:           []string{anyPort},
		RootCAs:          f.CA.Pool(),
		AccessLog:        "-",
		Stdout:           &f.log,
		HandshakeTimeout: forever,
		ConnectTimeout:   forever,
		AttemptDelay:     forever,
		DNS: svcbresolve.Config{
			Servers:    []string{f.DNS.Addr.String()},
			RecordWait: forever,
			Timeout:    forever,
		},
	}
	return f
}

// anotherProxy returns a fixture for one more proxy in the same lab, with a copy of the configuration.
func (f *fixture) anotherProxy() *fixture {
	other := &fixture{Lab: f.Lab, cfg: f.cfg}
	other.cfg.Stdout = &other.log
	return other
}

// withTLS adds a TLS listener, which serves HTTP/3 too.
func (f *fixture) withTLS() *fixture {
	f.cfg.ListenTLS = []string{anyPort}
	f.cfg.HTTP3 = true
	f.cfg.TLSCert, f.cfg.TLSKey = f.CertFiles("127.0.0.1", "proxy.test")
	return f
}

// withAdmin adds the admin port, with a history of three closed connections.
func (f *fixture) withAdmin() *fixture {
	f.cfg.Admin = anyPort
	f.cfg.History = 3
	return f
}

// withUsers adds the users "bcrypt", "apr1" and "sha", named after their hashes. Each has the password "secret".
func (f *fixture) withUsers() *fixture {
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	labtest.Check(f.T, err)
	users := []string{
		"bcrypt:" + string(hash),
		"apr1:$apr1$saltsalt$LrttParrLPdxvgutaSXWJ0",
		"sha:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=",
	}
	f.cfg.Htpasswd = labtest.File(f.T, "htpasswd", strings.Join(users, "\n"))
	return f
}

// as makes clients give this user name from now on, with the password "secret".
func (f *fixture) as(user string) *fixture {
	f.user = url.UserPassword(user, "secret")
	return f
}

// start starts the proxy, unless it is running.
func (f *fixture) start() *proxy.Server {
	f.T.Helper()
	if f.server != nil {
		return f.server
	}
	server, err := proxy.Start(f.cfg)
	for tries := 0; err != nil && f.cfg.HTTP3 && tries < 5; tries++ { // a free TCP port may be taken for UDP
		server, err = proxy.Start(f.cfg)
	}
	labtest.Check(f.T, err)
	f.T.Cleanup(func() {
		server.Close()
		if f.T.Failed() {
			f.T.Logf("the access log:\n%s", f.log.String())
		}
	})
	f.server = server
	return server
}

func (f *fixture) addr() string      { return f.start().Addrs().Plain[0].String() }
func (f *fixture) tlsAddr() string   { return f.start().Addrs().TLS[0].String() }
func (f *fixture) adminAddr() string { return f.start().Addrs().Admin.String() }

// reload makes the running proxy take up the changes to cfg.
func (f *fixture) reload() {
	f.T.Helper()
	labtest.Check(f.T, f.tryReload())
}

func (f *fixture) tryReload() error {
	return f.start().Reload(func() (proxy.Config, error) { return f.cfg, nil })
}

// flush makes the proxy forget DNS answers, failed addresses, Alt-Svc fields and pooled connections.
func (f *fixture) flush() { f.start().Resolver().Flush() }

// fillDNSCache returns when the proxy has every answer for an https origin, so that none can be late for a request.
func (f *fixture) fillDNSCache(host string, port uint16) {
	f.T.Helper()
	ctx := f.context()
	result, err := f.start().Resolver().Resolve(ctx, svcbresolve.Origin{Scheme: "https", Host: host, Port: port})
	labtest.Check(f.T, err)
	labtest.Equal(f.T, "the resolution is complete", result.Wait(ctx).Complete(), true)
}

// clientTLS trusts the lab's CA, and shows the client certificate if there is one.
func (f *fixture) clientTLS(serverName string, alpn ...string) *tls.Config {
	config := &tls.Config{RootCAs: f.CA.Pool(), ServerName: serverName, NextProtos: alpn}
	if cert := f.cert; cert != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return cert, nil }
	}
	return config
}

func hostList(t testing.TB, patterns ...string) *policy.Hosts {
	hosts := new(policy.Hosts)
	labtest.Check(t, hosts.Add(patterns...))
	return hosts
}

// denyHosts returns one rule, named "blocked".
func denyHosts(t testing.TB, patterns ...string) []policy.Rule {
	return []policy.Rule{{Name: "blocked", Action: policy.Deny, Hosts: hostList(t, patterns...)}}
}

func networks(cidrs ...string) []netip.Prefix {
	var prefixes []netip.Prefix
	for _, cidr := range cidrs {
		prefixes = append(prefixes, netip.MustParsePrefix(cidr))
	}
	return prefixes
}

func hostPort(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

// loopback returns the address of a port of 127.0.0.1.
func loopback(port uint16) string { return hostPort("127.0.0.1", port) }

func portOf(addr net.Addr) uint16 { return netip.MustParseAddrPort(addr.String()).Port() }
