package certauth

import (
	"bytes"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// Roots returns the system's roots with those in the files added. It returns nil, which to crypto/tls means the
// system's, if there are no files.
func Roots(files []string) (*x509.CertPool, error) {
	if len(files) == 0 {
		return nil, nil
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool() // a machine without roots can still trust the given ones
	}
	return pool, AddFiles(pool, files...)
}

// AddFiles adds the certificates in files to a pool. The folder of an authority stands for its certificate.
func AddFiles(pool *x509.CertPool, files ...string) error {
	for _, file := range files {
		certs, err := ReadCertificates(RootsFile(file))
		if err != nil {
			return err
		}
		for _, cert := range certs {
			pool.AddCert(cert)
		}
	}
	return nil
}

// ReadCertificates returns the certificates in a file. It fails if there is none.
func ReadCertificates(file string) ([]*x509.Certificate, error) {
	c, err := readContents(file)
	if err != nil {
		return nil, err
	}
	return c.certificates()
}

// ParseCertificates is ReadCertificates for what is in memory. Errors call it by the name.
func ParseCertificates(name string, raw []byte) ([]*x509.Certificate, error) {
	return parseContents(name, raw).certificates()
}

// LoadPair reads a certificate chain and its key. The key's own certificate is put first, wherever it stands in the file.
func LoadPair(certFile, keyFile string) (*tls.Certificate, error) {
	c, err := readContents(certFile)
	if err != nil {
		return nil, err
	}
	certs, err := c.certificates()
	if err != nil {
		return nil, err
	}
	key, err := readKey(keyFile, c)
	if err != nil {
		return nil, err
	}
	own := slices.IndexFunc(certs, func(cert *x509.Certificate) bool { return isKeyOf(key, cert) })
	if own < 0 {
		return nil, fmt.Errorf("the private key in %s does not match the public key of any certificate in %s", keyFile, certFile)
	}
	leaf := certs[own]
	pair := &tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf}
	for _, block := range c.blocks { // also those that crypto/x509 is too strict for: they are for the client to judge
		if block.Type == labelCertificate && !bytes.Equal(block.Bytes, leaf.Raw) {
			pair.Certificate = append(pair.Certificate, block.Bytes)
		}
	}
	return pair, nil
}

// readKey does not read the certificate's file a second time, since it may be a pipe.
func readKey(keyFile string, certContents contents) (crypto.Signer, error) {
	if keyFile == certContents.file {
		return certContents.key()
	}
	c, err := readContents(keyFile)
	if err != nil {
		return nil, err
	}
	return c.key()
}

func isKeyOf(key crypto.Signer, cert *x509.Certificate) bool {
	public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(cert.PublicKey)
}

// Load reads an authority. A subordinate one may have the certificates above it in the same file.
func Load(certFile, keyFile string) (*Authority, error) {
	pair, err := LoadPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	key, canSign := pair.PrivateKey.(crypto.Signer)
	if !canSign || !pair.Leaf.IsCA {
		return nil, fmt.Errorf("%s is not the certificate of a CA: its basic constraints lack CA:TRUE", certFile)
	}
	if time.Now().After(pair.Leaf.NotAfter) {
		return nil, fmt.Errorf("%s has expired, on %s", certFile, pair.Leaf.NotAfter.Format(time.DateOnly))
	}
	var others []*x509.Certificate
	for _, der := range pair.Certificate[1:] {
		cert, err := x509.ParseCertificate(der)
		if err == nil {
			others = append(others, cert)
		}
	}
	return &Authority{Certificate: pair.Leaf, key: key, above: issuersOf(pair.Leaf, others)}, nil
}

// issuersOf returns the path from the issuer of cert towards its root, as far as others have it.
func issuersOf(cert *x509.Certificate, others []*x509.Certificate) []*x509.Certificate {
	var path []*x509.Certificate
	for !isSelfSigned(cert) {
		i := slices.IndexFunc(others, func(other *x509.Certificate) bool { return isIssuer(other, cert) })
		if i < 0 {
			break
		}
		cert = others[i]
		path = append(path, cert)
		others = slices.Delete(others, i, i+1)
	}
	return path
}

func isSelfSigned(cert *x509.Certificate) bool { return isIssuer(cert, cert) }

// isIssuer goes by name and key identifier. Whether the signature holds is for the client to judge.
func isIssuer(issuer, cert *x509.Certificate) bool {
	namesOtherKey := len(cert.AuthorityKeyId) > 0 && len(issuer.SubjectKeyId) > 0 && !bytes.Equal(cert.AuthorityKeyId, issuer.SubjectKeyId)
	return bytes.Equal(cert.RawIssuer, issuer.RawSubject) && !namesOtherKey
}
