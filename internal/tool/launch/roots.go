package launch

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
)

const (
	pemName       = "svcbproxy-roots.pem"
	javaStoreName = "svcbproxy-roots.jks"
)

// Roots are the certificates that a command is to trust. Most tools take one file in place of all others, so these
// include what the command would have trusted without us.
type Roots struct {
	Warnings []string

	certificates   []*x509.Certificate
	keepsJavaStore bool // the user has one that could not be read
}

// GatherRoots returns ours, those in the files, the system's, and those that the user's variables name.
func GatherRoots(ctx context.Context, ours *x509.Certificate, files []string, user Environment) *Roots {
	r := new(Roots)
	r.add(ours)
	system := systemRoots()
	if len(system) == 0 {
		r.warnf("found none of the system's roots; name a file of them with SSL_CERT_FILE")
	}
	r.add(system...)
	for _, file := range files {
		r.addFile("--ca-file", certauth.RootsFile(file))
	}
	var seen []string
	for _, name := range rootsVariables {
		for _, spelling := range user.spellings(name) {
			file := user.Get(spelling)
			if file != "" && !slices.Contains(seen, file) {
				seen = append(seen, file)
				r.addFile(spelling, file)
			}
		}
	}
	for _, dir := range filepath.SplitList(user.Get("SSL_CERT_DIR")) {
		r.addFolder(dir)
	}
	ofJava, err := user.javaRoots(ctx)
	if err != nil {
		r.keepsJavaStore = true
		r.warnf("Java keeps your trust store, so it will not trust the proxy's CA: %v", err)
	}
	r.add(ofJava...)
	return r
}

func (r *Roots) add(certificates ...*x509.Certificate) {
	for _, certificate := range certificates {
		if !slices.ContainsFunc(r.certificates, certificate.Equal) {
			r.certificates = append(r.certificates, certificate)
		}
	}
}

func (r *Roots) addFile(source, file string) {
	info, err := os.Stat(file)
	if err == nil && info.IsDir() { // requests and pip take one
		r.addFolder(file)
		return
	}
	certificates, err := certauth.ReadCertificates(file)
	if err != nil {
		r.warnf("the roots of %s are left out: %v", source, err)
	}
	r.add(certificates...)
}

// addFolder passes over what is not a certificate, as OpenSSL does.
func (r *Roots) addFolder(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		file := filepath.Join(dir, entry.Name())
		info, err := os.Stat(file)
		if err == nil && info.Mode().IsRegular() {
			certificates, _ := certauth.ReadCertificates(file)
			r.add(certificates...)
		}
	}
}

func (r *Roots) warnf(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *Roots) pem() []byte {
	var text bytes.Buffer
	for _, certificate := range r.certificates {
		text.Write(certauth.CertificatePEM(certificate))
	}
	return text.Bytes()
}

// A Bundle is the files that hold a command's roots.
type Bundle struct {
	PEM  string
	Java string // empty if Java is to keep its own
}

func (r *Roots) bundleIn(dir string) Bundle {
	bundle := Bundle{PEM: filepath.Join(dir, pemName)}
	if !r.keepsJavaStore {
		bundle.Java = filepath.Join(dir, javaStoreName)
	}
	return bundle
}

// Remove deletes the files. It does nothing for the zero Bundle.
func (b Bundle) Remove() {
	if b.PEM != "" {
		_ = os.RemoveAll(filepath.Dir(b.PEM)) // they hold no secret
	}
}

// WriteTemporary writes the roots to a new folder in parent, which the caller must remove.
func (r *Roots) WriteTemporary(parent string) (Bundle, error) {
	parent, err := filepath.Abs(parent) // the command may change its directory
	if err != nil {
		return Bundle{}, err
	}
	dir, err := os.MkdirTemp(parent, "svcbproxy-roots-")
	if err != nil {
		return Bundle{}, fmt.Errorf("cannot write the CA bundle: %w", err)
	}
	// Everyone may read them, since a command such as apt fetches as another user.
	err = errors.Join(
		writePublic(filepath.Join(dir, pemName), r.pem()),
		writePublic(filepath.Join(dir, javaStoreName), encodeJKS(r.certificates)),
		os.Chmod(dir, 0o755),
	)
	bundle := r.bundleIn(dir)
	if err != nil {
		bundle.Remove()
		return Bundle{}, fmt.Errorf("cannot write the CA bundle: %w", err)
	}
	return bundle, nil
}

// writePublic writes a file that all can read, whatever the umask.
func writePublic(file string, content []byte) error {
	if err := os.WriteFile(file, content, 0o644); err != nil {
		return err
	}
	return os.Chmod(file, 0o644)
}

// WriteLasting writes the roots to a folder in parent that is named after them, so that no shell's bundle changes under it.
func (r *Roots) WriteLasting(parent string) (Bundle, error) {
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return Bundle{}, fmt.Errorf("cannot write the CA bundle: %w", err)
	}
	fresh, err := r.WriteTemporary(parent)
	if err != nil {
		return Bundle{}, err
	}
	defer fresh.Remove()
	freshDir := filepath.Dir(fresh.PEM)
	dir := filepath.Join(filepath.Dir(freshDir), fmt.Sprintf("roots-%.8x", sha256.Sum256(r.pem())))
	err = errors.Join(
		os.MkdirAll(dir, 0o755),
		os.Rename(filepath.Join(freshDir, pemName), filepath.Join(dir, pemName)),
		os.Rename(filepath.Join(freshDir, javaStoreName), filepath.Join(dir, javaStoreName)),
	)
	if err != nil {
		return Bundle{}, fmt.Errorf("cannot write the CA bundle: %w", err)
	}
	return r.bundleIn(dir), nil
}
