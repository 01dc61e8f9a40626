//go:build unix

package launch

import (
	"crypto/x509"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
)

// systemRoots reads the files that crypto/x509 would, since a pool does not give its certificates back.
func systemRoots() []*x509.Certificate {
	for _, file := range []string{
		"/etc/ssl/certs/ca-certificates.crt",                // Debian, Ubuntu, Arch, Gentoo
		"/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem", // Fedora, RHEL
		"/etc/pki/tls/certs/ca-bundle.crt",                  // their older releases
		"/etc/ssl/ca-bundle.pem",                            // openSUSE
		"/etc/ssl/cert.pem",                                 // Alpine, macOS
	} {
		roots, err := certauth.ReadCertificates(file)
		if err == nil {
			return roots
		}
	}
	return nil
}
