package access

import (
	"crypto/tls"
	"crypto/x509"
	"sync/atomic"
)

// A Certificate is what a client showed in its handshake. The connection may outlive the roots that vouched for it.
type Certificate struct {
	chain     []*x509.Certificate
	vouchedBy atomic.Pointer[x509.CertPool]
}

// Shown returns the client's certificate, or nil. verifiedBy is the roots that the handshake used, if they are known.
func Shown(state tls.ConnectionState, verifiedBy *x509.CertPool) *Certificate {
	if len(state.VerifiedChains) == 0 {
		return nil
	}
	c := &Certificate{chain: state.PeerCertificates}
	c.vouchedBy.Store(verifiedBy)
	return c
}

// Role returns the certificate's common name, or else its first DNS or URI name, if roots vouch for it.
func (c *Certificate) Role(roots *x509.CertPool) string {
	if c == nil || roots == nil || c.vouchedBy.Load() != roots && !c.verify(roots) {
		return ""
	}
	switch leaf := c.chain[0]; {
	case leaf.Subject.CommonName != "":
		return leaf.Subject.CommonName
	case len(leaf.DNSNames) > 0:
		return leaf.DNSNames[0]
	case len(leaf.URIs) > 0:
		return leaf.URIs[0].String()
	}
	return ""
}

func (c *Certificate) verify(roots *x509.CertPool) bool {
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, cert := range c.chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := c.chain[0].Verify(options)
	if err == nil {
		c.vouchedBy.Store(roots)
	}
	return err == nil
}
