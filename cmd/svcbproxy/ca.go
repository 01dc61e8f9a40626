package main

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/trust"
)

// trustAdvice is a format that takes the install command, and the path of a file with the CA's certificate alone.
const trustAdvice = `
To trust it in the system's store, Firefox, Chromium and Java:

  %[1]s

To trust it in one program, beside that program's usual roots:

  Firefox   Settings > Privacy & Security > View Certificates > Authorities > Import
  Chrome    chrome://certificate-manager > Custom > Import
  Node.js   NODE_EXTRA_CA_CERTS=%[2]s
`

// bundleAdvice is a format that takes the paths of the system's roots and of the certificate.
const bundleAdvice = `
These take one file in place of their roots, so give them a file that has both:

  cat %s %s > svcbproxy-roots.pem
  curl      curl --cacert svcbproxy-roots.pem ...
  git       GIT_SSL_CAINFO="$PWD/svcbproxy-roots.pem"
  Python    REQUESTS_CA_BUNDLE="$PWD/svcbproxy-roots.pem" SSL_CERT_FILE="$PWD/svcbproxy-roots.pem"
`

// caOptions are the flags of the ca commands.
type caOptions struct {
	loader  *config.Loader
	domains []string
	kinds   []trust.Kind
	replace bool
}

func (o *caOptions) domainFlag() *config.Flag {
	const help = "make a CA that can vouch only for this domain and the names below it, such as test; recommended"
	return config.Repeated("domain", "NAME", help, func(text string) error {
		domain, err := intercept.ParseDomain(text)
		if err == nil && !slices.Contains(o.domains, domain) {
			o.domains = append(o.domains, domain)
		}
		return err
	})
}

func (o *caOptions) locationFlags() config.Flags {
	return o.loader.Flags.Only("intercept-ca", "config")
}

func (a *app) caCommand() *cobra.Command {
	options := &caOptions{loader: config.NewLoader()}
	cmd := &cobra.Command{
		Use:     "ca [flags]",
		Short:   "print the interception CA, and how to trust it",
		Example: "svcbproxy ca > svcbproxy-ca.pem\nsvcbproxy ca install --domain test",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usagef("usage: %s, or ca install, or ca uninstall", synopsis(cmd))
			}
			return nil
		},
		RunE: func(*cobra.Command, []string) error {
			return a.printCA(options)
		},
	}
	addFlags(cmd, options.domainFlag())
	addFlags(cmd, options.locationFlags()...)
	cmd.AddCommand(a.caInstallCommand(), a.caUninstallCommand())
	return cmd
}

func (a *app) printCA(options *caOptions) error {
	settings, err := a.loadSettings(options.loader)
	if err != nil {
		return err
	}
	issuer, err := openCA(settings.InterceptCA, options.domains)
	if err != nil {
		return err
	}
	if _, err := a.stdout.Write(issuer.PEM()); err != nil {
		return err
	}
	fmt.Fprintln(a.stderr)
	a.describeCA(issuer, settings.InterceptCA)
	a.explainTrust(issuer, settings.InterceptCA)
	return nil
}

// openCA opens or makes the CA. If domains are asked for, one that exists must have just those.
func openCA(dir string, domains []string) (*intercept.Issuer, error) {
	issuer, err := intercept.OpenLimited(dir, domains)
	if err != nil {
		return nil, err
	}
	has := issuer.Domains()
	if len(domains) == 0 || slices.Equal(slices.Sorted(slices.Values(has)), slices.Sorted(slices.Values(domains))) {
		return issuer, nil
	}
	limits := "has no limits"
	if len(has) > 0 {
		limits = "is limited to " + strings.Join(has, ", ")
	}
	remedy := "give --intercept-ca a new folder"
	if intercept.IsOwn(issuer.CertFile) {
		remedy = "replace it: " + intercept.ReplaceCommand(dir, domains)
	}
	return nil, usagef("there is a CA already, %s, which %s. A CA's limits are fixed, so nothing was changed. "+
		"Leave out --domain to use it as it is, or %s", issuer.CertFile, limits, remedy)
}

// describeCA says which CA this is, and what trusting it means.
func (a *app) describeCA(issuer *intercept.Issuer, dir string) {
	fmt.Fprintf(a.stderr, "This CA is %s\nSHA-256 %X\n", textfile.Printable(issuer.CertFile), sha256.Sum256(issuer.Anchor().Raw))
	if issuer.IsSubordinate() {
		fmt.Fprintf(a.stderr, "It was issued by %q. Clients that trust its root need nothing more.\n", issuer.Certificate.Issuer)
	}
	domains := issuer.Domains()
	if len(domains) > 0 {
		fmt.Fprintf(a.stderr, "It is limited to the names in %s.\n", textfile.Printable(strings.Join(domains, ", ")))
		return
	}
	fmt.Fprintln(a.stderr, "It has no limits: whoever has its key can pose as any site to a client that trusts it.")
	if intercept.IsOwn(issuer.CertFile) {
		fmt.Fprintln(a.stderr, "A CA for chosen domains is safer:", intercept.ReplaceCommand(dir, []string{"test"}))
	}
}

func (a *app) explainTrust(issuer *intercept.Issuer, dir string) {
	// The path is absolute, since a variable that holds it is read in other folders too.
	path, pathErr := filepath.Abs(issuer.CertFile)
	file := shell.Quote(path)
	// A file that holds more, such as the key, must not be handed around.
	stored, err := textfile.Keys.Read(path)
	isCertificateAlone := err == nil && strings.TrimSpace(stored) == strings.TrimSpace(string(issuer.PEM()))
	if pathErr != nil || !isCertificateAlone {
		file = `"$PWD/svcbproxy-ca.pem"`
		fmt.Fprintln(a.stderr, "For the steps below, save this command's output as svcbproxy-ca.pem: it is the certificate alone.")
	}
	fmt.Fprintf(a.stderr, trustAdvice, commandForCA("install", dir), file)
	bundle := trust.RootBundle()
	if bundle != "" {
		fmt.Fprintf(a.stderr, bundleAdvice, bundle, file)
	}
}

// commandForCA returns a line such as "svcbproxy ca install", for the CA in dir.
func commandForCA(verb, dir string) string {
	if dir == "" {
		return "svcbproxy ca " + verb
	}
	return "svcbproxy ca " + verb + " --intercept-ca " + shell.Quote(dir)
}
