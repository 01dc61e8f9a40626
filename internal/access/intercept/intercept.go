// Package intercept keeps the local certificate authority with which the proxy terminates TLS for chosen hosts.
package intercept

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/base/writable"
)

const (
	// creationTime is how long another process may take from writing the key to writing the certificate.
	creationTime = time.Second
	// namePrefix starts the name of every authority that the proxy makes.
	namePrefix = "svcbproxy interception CA "
)

// An Issuer makes certificates for intercepted hosts.
type Issuer struct {
	*certauth.Authority
	CertFile string
	leaves   *lru.Cache[leafKey, *tls.Certificate]
	rsaKey   func() (*rsa.PrivateKey, error) // one for all hosts, since it is slow to make
}

// CertificatePEM returns the certificate that clients are to trust, and never the key.
func (i *Issuer) CertificatePEM() []byte { return i.PEM() }

// paths returns the authority's files in dir, or with an empty dir, in the user's configuration folder.
func paths(dir string) (certFile, keyFile string, err error) {
	if dir == "" {
		if dir, err = os.UserConfigDir(); err != nil {
			return "", "", fmt.Errorf("%w; choose a folder with --intercept-ca", err)
		}
		dir = filepath.Join(dir, "svcbproxy", "ca")
	}
	files := certauth.Locate(dir)
	return files.Cert, files.Key, nil
}

// Open loads the authority in dir, and makes one if there is none. It never replaces a file: devices trust that one.
func Open(dir string) (*Issuer, error) { return OpenLimited(dir, nil) }

// OpenLimited is Open, but an authority that it has to make signs only for the domains, if there are any.
func OpenLimited(dir string, domains []string) (*Issuer, error) {
	certFile, keyFile, err := paths(dir)
	if err != nil {
		return nil, err
	}
	if absent(certFile) && absent(keyFile) {
		err := create(certFile, keyFile, domains)
		anotherProcessWasFirst := errors.Is(err, fs.ErrExist)
		if err != nil && !anotherProcessWasFirst {
			return nil, err
		}
	}
	authority, err := loadWhenComplete(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	return &Issuer{
		Authority: authority,
		CertFile:  certFile,
		leaves:    lru.New[leafKey, *tls.Certificate](maxLeaves),
		rsaKey:    sync.OnceValues(func() (*rsa.PrivateKey, error) { return rsa.GenerateKey(rand.Reader, rsaBits) }),
	}, nil
}

// loadWhenComplete retries while the key file is new, since another process may be halfway through create.
func loadWhenComplete(certFile, keyFile string) (*certauth.Authority, error) {
	for {
		authority, err := load(certFile, keyFile)
		if err == nil || !justMade(keyFile) {
			return authority, err
		}
		time.Sleep(creationTime / 20)
	}
}

// Check reports whether Open would refuse what is in dir, or could not make a CA there. It leaves nothing behind.
func Check(dir string) error {
	certFile, keyFile, err := paths(dir)
	if err != nil {
		return err
	}
	if absent(certFile) && absent(keyFile) {
		return writable.Folder(filepath.Dir(keyFile))
	}
	_, err = load(certFile, keyFile)
	return err
}

// Flaws describes what is wrong with the authority in dir, if it loads all the same.
func Flaws(dir string) []string {
	certFile, _, err := paths(dir)
	if err != nil {
		return nil
	}
	return certauth.AuthorityFlaws(certFile)
}

func justMade(path string) bool {
	info, err := os.Stat(path)
	return err == nil && time.Since(info.ModTime()).Abs() < creationTime
}

func absent(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func load(certFile, keyFile string) (*certauth.Authority, error) {
	if absent(certFile) || absent(keyFile) {
		return nil, fmt.Errorf("%s holds only one of %s and %s: restore the other, or move it away to get a new CA",
			filepath.Dir(certFile), filepath.Base(certFile), filepath.Base(keyFile))
	}
	return certauth.Load(certFile, keyFile)
}

func newAuthority(domains []string) (*certauth.Authority, error) {
	name := namePrefix + time.Now().UTC().Format(time.DateTime)
	if len(domains) == 0 {
		return certauth.New(name)
	}
	return certauth.NewLimited(name, domains)
}

func create(certFile, keyFile string, domains []string) error {
	authority, err := newAuthority(domains)
	if err != nil {
		return err
	}
	key, err := authority.KeyPEM()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(keyFile), 0o700); err != nil {
		return err
	}
	if err := writeNew(keyFile, key, 0o600); err != nil {
		return err
	}
	if err := writeNew(certFile, authority.ChainPEM(), 0o644); err != nil {
		return errors.Join(err, os.Remove(keyFile))
	}
	return nil
}

// writeNew writes a file that must not exist yet, and leaves none behind if it fails.
func writeNew(path string, content []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, writeErr := file.Write(content)
	syncErr := file.Sync()
	closeErr := file.Close()
	if err := errors.Join(writeErr, syncErr, closeErr); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
