// Package labtest fits the loopback lab to tests.
package labtest

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab"
)

// A Lab fails its test on an error, and closes when the test ends.
type Lab struct {
	*lab.Lab
	T testing.TB
}

// New starts a lab.
func New(t testing.TB) *Lab {
	t.Helper()
	l, err := lab.New()
	Check(t, err)
	t.Cleanup(l.Close)
	return &Lab{l, t}
}

// File writes a file that lasts as long as the test, and returns its path.
func File(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// Zone sets the zone from a format.
func (l *Lab) Zone(format string, args ...any) {
	l.T.Helper()
	Check(l.T, l.DNS.SetZone(fmt.Sprintf(format, args...)))
}

// Origin starts an origin.
func (l *Lab) Origin(o *lab.Origin) *lab.Origin {
	l.T.Helper()
	Check(l.T, l.Start(o))
	return o
}

// ECH gives an origin a new key, and returns the value for its record.
func (l *Lab) ECH(o *lab.Origin) string {
	l.T.Helper()
	list, err := o.RotateECH()
	Check(l.T, err)
	return list
}

// TCP starts a server on 127.0.0.1, and returns its port.
func (l *Lab) TCP(handle func(*net.TCPConn)) uint16 {
	l.T.Helper()
	addr, err := l.ServeTCP("127.0.0.1:0", handle)
	Check(l.T, err)
	return addr.Port()
}

// ClosedPort returns a port of 127.0.0.1 that refuses connections for the length of the test.
func (l *Lab) ClosedPort() uint16 {
	l.T.Helper()
	port, err := l.HoldClosedPort()
	Check(l.T, err)
	return port
}

// EncryptedDNS serves the zone over "tls", "https" or "quic" too, and returns the value for --dns.
func (l *Lab) EncryptedDNS(scheme string) string {
	l.T.Helper()
	addr, err := l.DNS.Encrypt(scheme, "dns.test")
	Check(l.T, err)
	return fmt.Sprintf("%s://dns.test:%d#127.0.0.1", scheme, addr.Port())
}

// CAFile writes the lab's root certificate to a file.
func (l *Lab) CAFile() string { return File(l.T, "ca.pem", string(l.CA.PEM())) }

// CertFiles writes a certificate for the hosts, and its key, to files.
func (l *Lab) CertFiles(hosts ...string) (certFile, keyFile string) {
	l.T.Helper()
	cert, err := l.CA.Issue(hosts...)
	Check(l.T, err)
	key, err := certauth.KeyPEM(cert.PrivateKey)
	Check(l.T, err)
	certFile = File(l.T, "cert.pem", string(certauth.CertificatePEM(cert.Leaf)))
	keyFile = File(l.T, "key.pem", string(key))
	return certFile, keyFile
}

// Link starts a link to a server.
func (l *Lab) Link(to netip.AddrPort, delay time.Duration) *lab.Link {
	l.T.Helper()
	link := &lab.Link{To: to, Delay: delay}
	Check(l.T, l.StartLink(link))
	return link
}
