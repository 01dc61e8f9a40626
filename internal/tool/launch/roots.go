package launch

import (
	"bytes"
	"context"
	"crypto/x509"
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
	wgetrc         *wgetrc
}

// GatherRoots returns ours, those in the files, the system's, and those that the user's variables name.
func GatherRoots(ctx context.Context, ours *x509.Certificate, files []string, user Environment) *Roots {
	r := &Roots{wgetrc: readWgetrc(user)}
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
