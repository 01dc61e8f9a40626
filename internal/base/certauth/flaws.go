package certauth

import (
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"time"
)

// Flaws describes what is wrong with a file of certificates that loads all the same: certificates that are damaged, and
// so left out, or that are not valid now. It leaves a file that does not load to the function that loads it.
func Flaws(file string) []string {
	certs, damaged := salvage(file)
	var flaws []string
	if damaged > 0 {
		total := damaged + len(certs)
		flaws = append(flaws, fmt.Sprintf("%s: %d of its %d certificates cannot be read, and may be damaged", file, damaged, total))
	}
	var outOfDate []string
	for _, cert := range certs {
		switch now := time.Now(); {
		case now.After(cert.NotAfter):
			outOfDate = append(outOfDate, fmt.Sprintf("%q expired on %s", cert.Subject, cert.NotAfter.Format(time.RFC3339)))
		case now.Before(cert.NotBefore):
			outOfDate = append(outOfDate, fmt.Sprintf("%q is not valid before %s", cert.Subject, cert.NotBefore.Format(time.RFC3339)))
		}
	}
	switch len(outOfDate) {
	case 0:
		return flaws
	case 1:
		return append(flaws, fmt.Sprintf("%s: the certificate %s", file, outOfDate[0]))
	}
	return append(flaws, fmt.Sprintf("%s: the certificate %s, and %d more are not valid now", file, outOfDate[0], len(outOfDate)-1))
}

// ServerFlaws is Flaws for a chain whose key the proxy signs with.
func ServerFlaws(file string) []string {
	const minRSABits = 1024 // crypto/rsa refuses to sign with less
	isTooShort := func(cert *x509.Certificate) bool {
		key, isRSA := cert.PublicKey.(*rsa.PublicKey)
		return isRSA && key.N.BitLen() < minRSABits
	}
	certs, _ := salvage(file)
	flaws := Flaws(file)
	if slices.ContainsFunc(certs, isTooShort) {
		flaws = append(flaws, fmt.Sprintf("%s: an RSA key has fewer than %d bits, so handshakes will fail", file, minRSABits))
	}
	return flaws
}

// AuthorityFlaws is Flaws for the chain of an authority that the proxy issues certificates from.
func AuthorityFlaws(file string) []string {
	cannotIssue := func(cert *x509.Certificate) bool {
		return cert.IsCA && cert.KeyUsage != 0 && cert.KeyUsage&x509.KeyUsageCertSign == 0
	}
	certs, _ := salvage(file)
	flaws := ServerFlaws(file)
	if slices.ContainsFunc(certs, cannotIssue) {
		flaws = append(flaws, file+": the key usage of a CA lacks keyCertSign, so clients will refuse what it issues")
	}
	return flaws
}

// ClientRootFlaws is Flaws for the roots that admit clients.
func ClientRootFlaws(file string) []string {
	const maxOwnRoots = 50 // systems' bundles have over a hundred
	certs, _ := salvage(file)
	flaws := Flaws(file)
	if len(certs) > maxOwnRoots {
		flaws = append(flaws, fmt.Sprintf("%s has %d certificates, like a bundle of public roots; "+
			"it admits every client that one of them certifies", file, len(certs)))
	}
	return flaws
}

// salvage returns the certificates that can be read from a file, and the number of those that cannot.
func salvage(file string) (certs []*x509.Certificate, damaged int) {
	c, _ := readContents(RootsFile(file))
	certs, _ = c.certificates()
	blocks := c.broken
	for _, block := range c.blocks {
		if block.Type == labelCertificate {
			blocks++
		}
	}
	return certs, blocks - len(certs)
}

// NameIn returns the common name of the first certificate in a file, even if it has expired, or else nothing.
func NameIn(file string) string {
	certs, _ := salvage(file)
	if len(certs) == 0 {
		return ""
	}
	return certs[0].Subject.CommonName
}
