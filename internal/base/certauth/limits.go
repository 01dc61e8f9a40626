package certauth

import (
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// signerSuffix is what the name of a limited authority adds to that of its root.
const signerSuffix = " signer"

// NewLimited makes an authority that clients accept only for the domains and the names below them, and for no IP address.
//
// Some clients, such as Java, ignore the name constraints of a root, which RFC 5280 §6.1.1 allows. So the authority is
// a subordinate one, with the same constraints as its root, and the root's key is dropped.
func NewLimited(name string, domains []string) (*Authority, error) {
	if len(domains) == 0 {
		return nil, errors.New("a limited CA needs a domain")
	}
	rootTemplate := limitedTemplate(name, domains)
	rootTemplate.MaxPathLen, rootTemplate.MaxPathLenZero = 1, false
	root, err := newAuthority(rootTemplate, nil)
	if err != nil {
		return nil, err
	}
	signerTemplate := limitedTemplate(name+signerSuffix, domains)
	signerTemplate.NotAfter = rootTemplate.NotAfter
	signerTemplate.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	signer, err := newAuthority(signerTemplate, root)
	if err != nil {
		return nil, err
	}
	signer.above = []*x509.Certificate{root.Certificate}
	return signer, nil
}

func limitedTemplate(name string, domains []string) *x509.Certificate {
	template := authorityTemplate(name)
	template.PermittedDNSDomainsCritical = true
	template.PermittedDNSDomains = domains
	template.ExcludedIPRanges = []*net.IPNet{
		{IP: make(net.IP, net.IPv4len), Mask: make(net.IPMask, net.IPv4len)},
		{IP: make(net.IP, net.IPv6len), Mask: make(net.IPMask, net.IPv6len)},
	}
	return template
}

// Anchor returns the certificate that clients are to trust: the root of an authority from NewLimited, and else its own.
func (a *Authority) Anchor() *x509.Certificate {
	hasOwnRoot := len(a.above) == 1 && a.Certificate.Subject.CommonName == a.above[0].Subject.CommonName+signerSuffix
	if hasOwnRoot {
		return a.above[0]
	}
	return a.Certificate
}

// chain returns the authority's certificate, and those above it that are known.
func (a *Authority) chain() []*x509.Certificate {
	return append([]*x509.Certificate{a.Certificate}, a.above...)
}

// Domains returns the names to which the authority is limited, or nothing if it is not.
func (a *Authority) Domains() []string {
	for _, cert := range a.chain() {
		if len(cert.PermittedDNSDomains) > 0 {
			return cert.PermittedDNSDomains
		}
	}
	return nil
}

// Covers reports whether the authority's name constraints allow a certificate for the normal host.
func (a *Authority) Covers(host string) bool {
	return a.CoversSome(hostname.Pattern{Host: host, Scope: hostname.Exact})
}

// CoversSome reports whether Covers holds for any host that the pattern matches.
func (a *Authority) CoversSome(pattern hostname.Pattern) bool {
	addr, isAddr := hostname.Addr(pattern.Host)
	for _, cert := range a.chain() {
		allowed := allowsSomeName(cert, pattern)
		if isAddr {
			allowed = allowsAddress(cert, addr.AsSlice())
		}
		if !allowed {
			return false
		}
	}
	return true
}

func allowsAddress(cert *x509.Certificate, ip net.IP) bool {
	holds := func(network *net.IPNet) bool { return network.Contains(ip) }
	permitted := len(cert.PermittedIPRanges) == 0 || slices.ContainsFunc(cert.PermittedIPRanges, holds)
	return permitted && !slices.ContainsFunc(cert.ExcludedIPRanges, holds)
}

func allowsSomeName(cert *x509.Certificate, pattern hostname.Pattern) bool {
	overlaps := func(constraint string) bool { return overlap(subtree(constraint), pattern) }
	swallows := func(constraint string) bool { return includes(subtree(constraint), pattern) }
	permitted := len(cert.PermittedDNSDomains) == 0 || slices.ContainsFunc(cert.PermittedDNSDomains, overlaps)
	return permitted && !slices.ContainsFunc(cert.ExcludedDNSDomains, swallows)
}

// subtree returns the names of a constraint (RFC 5280 §4.2.1.10). By custom, a leading dot leaves out the domain itself.
func subtree(constraint string) hostname.Pattern {
	domain, onlyBelow := strings.CutPrefix(strings.ToLower(constraint), ".")
	if onlyBelow {
		return hostname.Pattern{Host: domain, Scope: hostname.Below}
	}
	return hostname.Pattern{Host: domain, Scope: hostname.Domain}
}

// includes reports whether outer matches every name that inner does.
func includes(outer, inner hostname.Pattern) bool {
	switch outer.Host {
	case "":
		return true
	case inner.Host:
		return inner.Scope&^outer.Scope == 0
	}
	return outer.Scope&hostname.Below != 0 && hostname.Within(inner.Host, outer.Host)
}

func overlap(a, b hostname.Pattern) bool { return includes(a, b) || includes(b, a) }
