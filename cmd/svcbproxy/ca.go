package main

import (
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
)

// trustInstructions is a format that takes the path of a file with the CA's certificate alone.
const trustInstructions = `
Whoever has its key can pose as any site to a client that trusts it, so trust it for one program if you can.
svcbproxy never installs it.

  curl      curl --cacert "%[1]s" ...
  git       git -c http.sslCAInfo="%[1]s" ...
  Node.js   NODE_EXTRA_CA_CERTS="%[1]s"
  Python    REQUESTS_CA_BUNDLE="%[1]s"
  Firefox   Settings > Privacy & Security > View Certificates > Authorities > Import
  Chrome    chrome://certificate-manager > Custom > Import
  macOS     security add-trusted-cert -k ~/Library/Keychains/login.keychain-db "%[1]s"
  Windows   certutil -user -addstore Root "%[1]s"
  Debian    sudo cp "%[1]s" /usr/local/share/ca-certificates/svcbproxy.crt && sudo update-ca-certificates
`

func (a *app) caCommand() *cobra.Command {
	loader := config.NewLoader()
	cmd := &cobra.Command{
		Use:     "ca [flags]",
		Short:   "print the interception CA, and how to trust it",
		Example: "svcbproxy ca > svcbproxy-ca.pem",
		Args:    argCount(0, 0),
		RunE: func(*cobra.Command, []string) error {
			return a.printCA(loader)
		},
	}
	addFlags(cmd, loader.Flags.Only("intercept-ca", "config")...)
	return cmd
}

func (a *app) printCA(loader *config.Loader) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	issuer, err := intercept.Open(settings.InterceptCA)
	if err != nil {
		return err
	}
	if _, err := a.stdout.Write(issuer.PEM()); err != nil {
		return err
	}
	a.explainTrust(issuer)
	return nil
}

func (a *app) explainTrust(issuer *intercept.Issuer) {
	fmt.Fprintf(a.stderr, "\nThis CA is %s\nSHA-256 %X\n", issuer.CertFile, sha256.Sum256(issuer.Anchor().Raw))
	if issuer.IsSubordinate() {
		fmt.Fprintf(a.stderr, "It was issued by %q. Clients that trust its root need nothing more.\n", issuer.Certificate.Issuer)
	}
	// A file that holds more, such as the key, must not be handed around.
	file := issuer.CertFile
	stored, err := textfile.Keys.Read(file)
	if err != nil || strings.TrimSpace(stored) != strings.TrimSpace(string(issuer.PEM())) {
		file = "svcbproxy-ca.pem"
		fmt.Fprintf(a.stderr, "For the steps below, save this command's output as %s: it is the certificate alone.\n", file)
	}
	fmt.Fprintf(a.stderr, trustInstructions, file)
}
