package main

import (
	"crypto/sha256"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/config"
)

// trustInstructions is a format that takes the path of the CA's certificate, and its fingerprint.
const trustInstructions = `
This CA is %s
SHA-256 %X

Whoever has ca.key can pose as any site to a client that trusts it, so trust it for one program if you can.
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
	fmt.Fprintf(a.stderr, trustInstructions, issuer.CertFile, sha256.Sum256(issuer.Certificate.Raw))
	return nil
}
