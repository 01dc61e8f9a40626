package certauth

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Flaws describes what is wrong with a file of certificates that loads all the same: certificates that are damaged, and
// so left out, or that are not valid now. It leaves a file that does not load to the function that loads it.
func Flaws(file string) []string {
	certs, damaged := salvage(file)
	var flaws []string
	if damaged > 0 {
		flaws = append(flaws, fmt.Sprintf("%s: %d of its %d certificates cannot be read, and may be damaged", file, damaged, damaged+len(certs)))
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
	raw, _ := textfile.Keys.ReadBytes(file)
	certs, err := x509.ParseCertificates(raw)
	if err == nil {
		return certs, 0
	}
	text, _ := textfile.Decode(raw)
	rest := indentation.ReplaceAll([]byte(text), nil)
	// The decoder passes over a broken block without a word, so the blocks are counted by their first and last lines.
	blocks := max(bytes.Count(rest, []byte("BEGIN CERTIFICATE-")), bytes.Count(rest, []byte("END CERTIFICATE-")))
	for {
		var block *pem.Block
		block, rest = pem.Decode(rest)
		if block == nil {
			return certs, blocks - len(certs)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err == nil && block.Type == "CERTIFICATE" {
			certs = append(certs, cert)
		}
	}
}
