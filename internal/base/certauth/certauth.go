// Package certauth is a small certificate authority, for interception and for the loopback lab.
package certauth

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

const (
	rootValidity = 10 * 365 * 24 * time.Hour
	leafValidity = 30 * 24 * time.Hour
	backdate     = time.Hour // for clients whose clock is behind
)

// An Authority issues certificates.
type Authority struct {
	Certificate *x509.Certificate
	key         crypto.Signer
	above       []*x509.Certificate // its issuer, that one's issuer and so on, as far as they are known
}

// New makes an authority that lives in memory.
func New(name string) (*Authority, error) { return newAuthority(authorityTemplate(name), nil) }

// newAuthority makes a key, and has issuer certify it. Without an issuer, the result is a root.
func newAuthority(template *x509.Certificate, issuer *Authority) (*Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	if issuer == nil {
		issuer = &Authority{Certificate: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Certificate, key.Public(), issuer.key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return &Authority{Certificate: cert, key: key}, err
}

func authorityTemplate(name string) *x509.Certificate {
	template := newTemplate(name, rootValidity)
	template.IsCA, template.MaxPathLenZero = true, true
	template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	return template
}

func newTemplate(name string, validity time.Duration) *x509.Certificate {
	const maxCommonName = 64
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name[:min(len(name), maxCommonName)]},
		NotBefore:             time.Now().Add(-backdate),
		NotAfter:              time.Now().Add(validity),
		BasicConstraintsValid: true,
	}
}

// Issue makes a certificate for one or more hosts, in the form that hostname.Normalize returns.
func (a *Authority) Issue(hosts ...string) (*tls.Certificate, error) {
	return a.issue(x509.ExtKeyUsageServerAuth, hosts)
}

// IssueClient makes a client's certificate.
func (a *Authority) IssueClient(name string) (*tls.Certificate, error) {
	return a.issue(x509.ExtKeyUsageClientAuth, []string{name})
}

// IssueForKey is Issue with a key of the caller's.
func (a *Authority) IssueForKey(key crypto.Signer, hosts ...string) (*tls.Certificate, error) {
	return a.certify(key, x509.ExtKeyUsageServerAuth, hosts)
}

func (a *Authority) issue(usage x509.ExtKeyUsage, hosts []string) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	return a.certify(key, usage, hosts)
}

func (a *Authority) certify(key crypto.Signer, usage x509.ExtKeyUsage, hosts []string) (*tls.Certificate, error) {
	template := newTemplate(hosts[0], leafValidity)
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.ExtKeyUsage = []x509.ExtKeyUsage{usage}
	for _, host := range hosts {
		if addr, ok := hostname.Addr(host); ok {
			template.IPAddresses = append(template.IPAddresses, addr.AsSlice())
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.Certificate, key.Public(), a.key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: append([][]byte{der}, a.intermediates()...), PrivateKey: key, Leaf: leaf}, err
}

// intermediates returns what is sent after an issued certificate. Clients have the root already (RFC 8446 §4.4.2).
func (a *Authority) intermediates() [][]byte {
	var path [][]byte
	for _, cert := range a.chain() {
		if !isSelfSigned(cert) {
			path = append(path, cert.Raw)
		}
	}
	return path
}

// IsSubordinate reports whether another authority issued this one's anchor.
func (a *Authority) IsSubordinate() bool { return !isSelfSigned(a.Anchor()) }

// Pool returns a pool that trusts only this authority.
func (a *Authority) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(a.Anchor())
	return pool
}

// PEM returns the certificate that clients are to trust.
func (a *Authority) PEM() []byte { return CertificatePEM(a.Anchor()) }

// ChainPEM returns the certificates that Load needs. The root comes first, for the tools that import only the first.
func (a *Authority) ChainPEM() []byte {
	var encoded []byte
	for _, cert := range slices.Backward(a.chain()) {
		encoded = append(encoded, CertificatePEM(cert)...)
	}
	return encoded
}

// KeyPEM returns the authority's private key.
func (a *Authority) KeyPEM() ([]byte, error) { return KeyPEM(a.key) }

// CertificatePEM encodes a certificate.
func CertificatePEM(cert *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})
}

// KeyPEM encodes a private key.
func KeyPEM(key crypto.PrivateKey) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}
