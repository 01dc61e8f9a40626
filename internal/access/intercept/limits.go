package intercept

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
)

// CheckCovers fails, and says what to do, if the authority in dir can sign for no host of a pattern such as "app.test",
// "*.dev.test" or "example.com:8443". It makes nothing, so it serves a dry run too. An authority that is yet to be made
// will have no limits.
//
// A pattern that is covered in part, as "*" is, passes: Terminate declines its other hosts.
func CheckCovers(dir, pattern string) error {
	parsed, err := hostname.ParsePattern(pattern)
	if err != nil {
		return err
	}
	certFile, keyFile, err := paths(dir)
	if err != nil {
		return err
	}
	if absent(certFile) && absent(keyFile) {
		return nil
	}
	authority, err := loadWhenComplete(certFile, keyFile)
	if err != nil {
		return err
	}
	if authority.CoversSome(parsed) {
		return nil
	}
	domains := authority.Domains()
	_, isAddr := hostname.Addr(parsed.Host)
	replacingHelps := !isAddr && len(domains) > 0 && IsOwn(certFile)
	if !replacingHelps {
		return fmt.Errorf("the name constraints of the CA in %s leave out %s. Use another name, or another CA with --intercept-ca",
			certFile, pattern)
	}
	return fmt.Errorf("the CA in %s is limited to %s, and cannot sign for %s. Use a name that it covers, or replace the CA: %s",
		certFile, strings.Join(domains, ", "), pattern, ReplaceCommand(dir, append(slices.Clone(domains), parsed.Host)))
}

// ReplaceCommand returns the command that replaces the authority in dir with one for the domains.
func ReplaceCommand(dir string, domains []string) string {
	words := []string{"svcbproxy ca install --replace"}
	for _, domain := range domains {
		words = append(words, "--domain", shell.Quote(domain))
	}
	if dir != "" {
		words = append(words, "--intercept-ca", shell.Quote(dir))
	}
	return strings.Join(words, " ")
}

// ParseDomain returns the normal form of a domain to limit an authority to. "*.test" and ".test" mean "test".
func ParseDomain(text string) (string, error) {
	name, _ := hostname.CutScope(text)
	domain, err := hostname.Normalize(name)
	if err != nil {
		return "", fmt.Errorf("%q is not a domain such as test or dev.example.com: %w", text, err)
	}
	if _, isAddr := hostname.Addr(domain); isAddr {
		return "", fmt.Errorf("%s is an IP address, and a limited CA signs only for names", text)
	}
	if !hostname.IsStrictName(domain) {
		return "", fmt.Errorf("%q may have only letters, digits and inner hyphens, or clients would refuse the CA", text)
	}
	return domain, nil
}
