package certauth

import (
	"crypto/x509"
	"fmt"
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

// salvage returns the certificates that can be read from a file, and the number of those that cannot.
func salvage(file string) (certs []*x509.Certificate, damaged int) {
	c, _ := readContents(rootsFile(file))
	certs, _ = c.certificates()
	blocks := c.broken
	for _, block := range c.blocks {
		if block.Type == labelCertificate {
			blocks++
		}
	}
	return certs, blocks - len(certs)
}
