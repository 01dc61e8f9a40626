package compat

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestStoredCA(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, l *labtest.Lab, sh shell) {
		cert := loadCA(sh).Leaf
		now := time.Now()
		if now.Before(cert.NotBefore) || now.Add(time.Hour).After(cert.NotAfter) {
			t.Skip("the stored certificate is not valid today; TestStoredCAWithNewDates covers its format")
		}
		checkInterception(t, l, sh)
	})
}

// A CA lasts ten years, and the proxy rightly refuses it afterwards. This test outlives it.
func TestStoredCAWithNewDates(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, l *labtest.Lab, sh shell) {
		renewCA(sh)
		checkInterception(t, l, sh)
	})
}

// checkInterception shows that a client which trusts only the CA in the folder "ca" accepts the proxy's leaf.
func checkInterception(t *testing.T, l *labtest.Lab, sh shell) {
	certPEM := sh.read("ca/ca.pem")
	keyPEM := sh.read("ca/ca.key")
	labtest.Equal(t, "the printed CA", sh.exits(exitOK, "ca", "--intercept-ca", "ca").stdout, certPEM)

	origin := l.Origin(&lab.Origin{Name: "the origin"})
	l.Zone("a.test HTTPS 1 cdn.test port=%d\ncdn.test A 127.0.0.1", origin.Port)
	const flags = "--intercept a.test --intercept-ca ca --ca-file roots.pem --record-wait 1m"
	srv := sh.serve(words("%s %s --dns %s", flags, onFreePorts, l.DNS.Addr)...)
	roots := x509.NewCertPool()
	roots.AddCert(loadCA(sh).Leaf)
	transport := srv.through("http://")
	transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	got := get(t, transport, "https://a.test/")
	labtest.Equal(t, "status", got.status, http.StatusOK)
	labtest.Contains(t, got.body, "the origin")

	labtest.Equal(t, "ca.pem afterwards", sh.read("ca/ca.pem"), certPEM)
	labtest.Equal(t, "ca.key afterwards", sh.read("ca/ca.key"), keyPEM)
}

func loadCA(sh shell) tls.Certificate {
	sh.t.Helper()
	pair, err := tls.LoadX509KeyPair(sh.path("ca/ca.pem"), sh.path("ca/ca.key"))
	labtest.Check(sh.t, err)
	return pair
}

// renewCA signs the copy of the CA's certificate again, valid from today. Its key, name and extensions stay.
func renewCA(sh shell) {
	sh.t.Helper()
	pair := loadCA(sh)
	cert := pair.Leaf
	lifetime := cert.NotAfter.Sub(cert.NotBefore)
	cert.NotBefore = time.Now().Add(-time.Hour)
	cert.NotAfter = cert.NotBefore.Add(lifetime)
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, cert.PublicKey, pair.PrivateKey)
	labtest.Check(sh.t, err)
	sh.write("ca/ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
}
