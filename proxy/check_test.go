package proxy_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// notThisMachine is a documentation address. The tests only try to bind it.
const notThisMachine = "2001:db8::9460"

func TestCheckRefusesWhatStartRefuses(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc, in which not even root can create a file")
	}
	f := newFixture(t)
	f.cfg.Clients = networks("127.0.0.1/32")
	port := f.ClosedPort()
	link := filepath.Join(t.TempDir(), "link")
	labtest.Check(t, os.Symlink("/proc/access.log", link))

	for name, spoil := range map[string]func(*proxy.Config){
		"another machine's address": func(c *proxy.Config) { c.Listen = []string{hostPort(notThisMachine, 0)} },
		"no such port":              func(c *proxy.Config) { c.Admin = "127.0.0.1:70000" },
		"a multicast address":       func(c *proxy.Config) { c.Listen = []string{"[ff02::1%lo]:0"} },
		"one port twice":            func(c *proxy.Config) { c.Listen, c.Admin = []string{loopback(port)}, loopback(port) },
		"a port and its wildcard":   func(c *proxy.Config) { c.Listen = []string{loopback(port), hostPort("", port)} },
		"a log that cannot be made": func(c *proxy.Config) { c.AccessLog = "/proc/access.log" },
		"a link to such a log":      func(c *proxy.Config) { c.AccessLog = link },
		"a folder as the log":       func(c *proxy.Config) { c.AccessLog = t.TempDir() },
		"a CA that cannot be made":  func(c *proxy.Config) { c.Intercept, c.InterceptCA = []string{"a.test"}, "/proc/new/ca" },
	} {
		cfg := f.cfg
		spoil(&cfg)
		server, err := proxy.Start(cfg)
		if err == nil {
			server.Close()
		}
		labtest.Equal(t, name+": Start fails", err != nil, true)
		labtest.Equal(t, name+": Check fails", cfg.Check() != nil, true)
	}
}

func TestCheckPassesBesideARunningProxyAndLeavesNothing(t *testing.T) {
	f := newFixture(t)
	dir := t.TempDir()
	cfg := f.cfg
	cfg.Listen = []string{f.addr()}
	cfg.AccessLog = filepath.Join(dir, "access.log")
	cfg.Intercept, cfg.InterceptCA = []string{"a.test"}, filepath.Join(dir, "new", "ca")

	labtest.Check(t, cfg.Check())
	left, err := os.ReadDir(dir)
	labtest.Check(t, err)
	labtest.Equal(t, "files left", len(left), 0)
}

// certificateValidFrom returns the files of a self-signed certificate that is valid for an hour.
func certificateValidFrom(t *testing.T, start time.Time) (certFile, keyFile string) {
	public, key, err := ed25519.GenerateKey(rand.Reader)
	labtest.Check(t, err)
	template := &x509.Certificate{NotBefore: start, NotAfter: start.Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	labtest.Check(t, err)
	keyPEM, err := certauth.KeyPEM(key)
	labtest.Check(t, err)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	return labtest.File(t, "cert.pem", string(certPEM)), labtest.File(t, "key.pem", string(keyPEM))
}

func TestCheckWarnsOfWhatStartsButCannotWork(t *testing.T) {
	f := newFixture(t).withTLS().withUsers()
	const day = 24 * time.Hour
	root := string(f.CA.PEM())
	rule := func(r policy.Rule) []policy.Rule {
		r.Name, r.Action = "r", policy.Allow
		return []policy.Rule{r}
	}
	warningsFor := func(change func(*proxy.Config)) string {
		var warnings []string
		cfg := f.cfg
		cfg.OnWarning = func(warning string) { warnings = append(warnings, warning) }
		change(&cfg)
		labtest.Check(t, cfg.Check())
		return strings.Join(warnings, "\n")
	}

	for want, change := range map[string]func(*proxy.Config){
		"expired on":          func(c *proxy.Config) { c.TLSCert, c.TLSKey = certificateValidFrom(t, time.Now().Add(-day)) },
		"is not valid before": func(c *proxy.Config) { c.TLSCert, c.TLSKey = certificateValidFrom(t, time.Now().Add(day)) },
		"1 of its 2":          func(c *proxy.Config) { c.TLSClientCA = labtest.File(t, "ca.pem", root+root[:len(root)/2]) },
		"public roots":        func(c *proxy.Config) { c.TLSClientCA = labtest.File(t, "ca.pem", strings.Repeat(root, 100)) },
		"chain.pem: 1 of its 2": func(c *proxy.Config) {
			key, err := f.CA.KeyPEM()
			labtest.Check(t, err)
			c.Intercept, c.InterceptCA = []string{"a.test"}, labtest.File(t, "chain.pem", string(key)+root+root[:len(root)/2])
		},
		"no user can log in":   func(c *proxy.Config) { c.Htpasswd = labtest.File(t, "users", "# nobody\n") },
		"connections from it":  func(c *proxy.Config) { c.Source = []netip.Addr{netip.MustParseAddr(notThisMachine)} },
		`"Sha", who is not in`: func(c *proxy.Config) { c.Rules = rule(policy.Rule{Users: []string{"sha", "Sha"}}) },
		"no client has a name": func(c *proxy.Config) { c.Htpasswd, c.Rules = "", rule(policy.Rule{Roles: []string{"ci"}}) },
		"the address guard": func(c *proxy.Config) {
			c.Private, c.Rules = "deny", rule(policy.Rule{Networks: networks("10.1.0.0/16")})
		},
		"none of its clients": func(c *proxy.Config) {
			c.Clients, c.Rules = networks("127.0.0.0/8"), rule(policy.Rule{Clients: networks("10.0.0.0/8")})
		},
	} {
		labtest.Contains(t, warningsFor(change), want)
	}

	sound := warningsFor(func(c *proxy.Config) {
		c.Clients, c.Private, c.AllowNet = networks("127.0.0.0/8"), "deny", networks("10.0.0.0/8")
		c.Rules = rule(policy.Rule{Users: []string{"sha", "*"}, Clients: networks("127.0.0.1/32"), Networks: networks("10.1.0.0/16")})
	})
	labtest.Equal(t, "the warnings for sound settings", sound, "")
}
