package access

import (
	"crypto/tls"
	"crypto/x509"
	"sync/atomic"
)

// A Certificate is what a client showed in its handshake. The connection may outlive the roots that verified it.
type Certificate struct {
	chain      []*x509.Certificate
	verifiedBy atomic.Pointer[x509.CertPool] // saves verifying again until a reload brings other roots
}

// PeerCertificate returns the client's certificate, or nil. roots are those that the handshake used, if they are known.
func PeerCertificate(state tls.ConnectionState, roots *x509.CertPool) *Certificate {
	if len(state.VerifiedChains) == 0 {
		return nil
	}
	c := &Certificate{chain: state.PeerCertificates}
	c.verifiedBy.Store(roots)
	return c
}

// Name returns the certificate's common name, or else its first DNS or URI name. It is empty unless roots verify it.
func (c *Certificate) Name(roots *x509.CertPool) string {
	if c == nil || roots == nil || !c.verify(roots) {
		return ""
	}
	leaf := c.chain[0]
	switch {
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
	if c.verifiedBy.Load() == roots {
		return true
	}
	options := x509.VerifyOptions{
		Roots:         roots,
		Intermediates: x509.NewCertPool(),
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, cert := range c.chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if _, err := c.chain[0].Verify(options); err != nil {
		return false
	}
	c.verifiedBy.Store(roots)
	return true
}
