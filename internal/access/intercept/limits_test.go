package intercept

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestLimitedCACoversWhatClientsAccept(t *testing.T) {
	dir := t.TempDir()
	_, err := OpenLimited(dir, []string{"test", "dev.example.com"})
	labtest.Check(t, err)
	issuer, err := Open(dir)
	labtest.Check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(issuer.CertificatePEM())
	labtest.Equal(t, "the stored key is the root's", issuer.Anchor().Equal(issuer.Certificate), false)

	for host, want := range map[string]bool{
		"test": true, "app.test": true, "a.b.test": true, "dev.example.com": true, "x.dev.example.com": true,
		"example.com": false, "latest": false, "test.com": false, "xdev.example.com": false, "127.0.0.1": false, "::1": false,
	} {
		labtest.Equal(t, "Covers "+host, issuer.Covers(host), want)
		cert, err := issuer.Issue(host)
		labtest.Check(t, err)
		signer, err := x509.ParseCertificate(cert.Certificate[1])
		labtest.Check(t, err)
		sent := x509.NewCertPool()
		sent.AddCert(signer)
		_, err = cert.Leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: roots, Intermediates: sent})
		labtest.Equal(t, "a client accepts "+host, err == nil, want)
	}
}

func TestCheckCovers(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "ca")
	labtest.Check(t, CheckCovers(dir, "example.com"))
	labtest.Equal(t, "CheckCovers makes nothing", absent(dir), true)

	_, err := OpenLimited(dir, []string{"dev.test"})
	labtest.Check(t, err)
	for _, pattern := range []string{"dev.test", "APP.dev.test:8443", "*.dev.test", ".dev.test", "*.test", "*"} {
		labtest.Check(t, CheckCovers(dir, pattern))
	}
	for _, pattern := range []string{"test", "app.test", "*.app.test", "127.0.0.1", "[::1]:443"} {
		labtest.ErrorContains(t, CheckCovers(dir, pattern), pattern)
	}
	const remedy = "ca install --replace --domain dev.test --domain example.com --intercept-ca"
	labtest.ErrorContains(t, CheckCovers(dir, "*.example.com"), remedy)
}

func TestCheckCoversDoesNotOfferToReplaceAnothersCA(t *testing.T) {
	authority, err := certauth.NewLimited("the company's CA", []string{"corp.test"})
	labtest.Check(t, err)
	key, err := authority.KeyPEM()
	labtest.Check(t, err)
	file := labtest.File(t, "company.pem", string(authority.ChainPEM())+string(key))
	labtest.ErrorContains(t, CheckCovers(file, "app.test"), "another CA with --intercept-ca")
}

func TestCAWithoutLimitsCoversEveryHost(t *testing.T) {
	issuer, err := Open(t.TempDir())
	labtest.Check(t, err)
	for _, host := range []string{"example.com", "127.0.0.1", "::1"} {
		labtest.Equal(t, host, issuer.Covers(host), true)
	}
}

func TestParseDomain(t *testing.T) {
	normal := map[string]string{"test": "test", ".test": "test", "*.Dev.Test.": "dev.test", "bücher.test": "xn--bcher-kva.test"}
	for text, want := range normal {
		domain, err := ParseDomain(text)
		labtest.Check(t, err)
		labtest.Equal(t, text, domain, want)
	}
	for _, text := range []string{"", "*", ".", "127.0.0.1", "::1", "app.test:443", "https://app.test", "a,b", "a_b.test", "a.*.test"} {
		_, err := ParseDomain(text)
		labtest.Equal(t, "refused: "+text, err != nil, true)
	}
}

func TestHostOutsideTheLimitsIsDeclined(t *testing.T) {
	issuer, err := OpenLimited(t.TempDir(), []string{"test"})
	labtest.Check(t, err)
	client, server := net.Pipe()
	defer server.Close()
	go tls.Client(client, &tls.Config{ServerName: "example.com"}).HandshakeContext(t.Context())
	_, err = issuer.Terminate(t.Context(), server, "example.com", nil)
	labtest.Equal(t, "declined", errors.Is(err, ErrDeclined), true)
	labtest.ErrorContains(t, err, "name constraints leave out example.com")
}

func TestRetire(t *testing.T) {
	dir := t.TempDir()
	first, err := Open(dir)
	labtest.Check(t, err)
	folder, err := Retire(dir)
	labtest.Check(t, err)
	kept, err := Open(folder)
	labtest.Check(t, err)
	labtest.Equal(t, "the old CA is kept", kept.Certificate.Equal(first.Certificate), true)
	labtest.Equal(t, "its place is free", absent(first.CertFile), true)

	foreign, err := certauth.New("mkcert development CA")
	labtest.Check(t, err)
	key, err := foreign.KeyPEM()
	labtest.Check(t, err)
	labtest.Check(t, writeNew(filepath.Join(dir, "ca.key"), key, 0o600))
	labtest.Check(t, writeNew(first.CertFile, foreign.PEM(), 0o600))
	_, err = Retire(dir)
	labtest.ErrorContains(t, err, "so it stays")
	labtest.Equal(t, "another's CA has moved", absent(first.CertFile), false)
}
