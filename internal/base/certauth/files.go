package certauth

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"regexp"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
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

// AddFiles adds the certificates in PEM files to a pool.
func AddFiles(pool *x509.CertPool, files ...string) error {
	for _, file := range files {
		text, err := readPEM(file)
		if err != nil {
			return err
		}
		if !pool.AppendCertsFromPEM(text) {
			return fmt.Errorf("%s: no PEM certificate in it", file)
		}
	}
	return nil
}

// LoadPair reads a certificate chain and its key.
func LoadPair(certFile, keyFile string) (*tls.Certificate, error) {
	chain, err := readPEM(certFile)
	if err != nil {
		return nil, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	return &pair, nil
}

// Load reads an authority.
func Load(certFile, keyFile string) (*Authority, error) {
	pair, err := LoadPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	key, canSign := pair.PrivateKey.(crypto.Signer)
	expired := time.Now().After(pair.Leaf.NotAfter)
	if !canSign || !pair.Leaf.IsCA || expired {
		return nil, fmt.Errorf("%s is not the certificate of a CA, or has expired", certFile)
	}
	return &Authority{pair.Leaf, key}, nil
}

var indentation = regexp.MustCompile(`(?m)^[ \t]+`)

// readPEM also reads a block that was pasted with its indentation.
func readPEM(file string) ([]byte, error) {
	text, err := textfile.Keys.Read(file)
	return indentation.ReplaceAll([]byte(text), nil), err
}
