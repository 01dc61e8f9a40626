package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/config"
)

// version is set by a release build.
var version string

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(version, info.Main.Version, "devel")
	}
	return cmp.Or(version, "devel")
}

func (in *invocation) version(context.Context) error {
	if _, err := in.parse(nil, nil, 0, 0); err != nil {
		return err
	}
	fmt.Fprintln(in.stdout, "svcbproxy", buildVersion())
	return nil
}

func (in *invocation) configCheck(context.Context) error {
	operands, err := in.parse(config.New().Flags, nil, 0, 1)
	if err != nil {
		return err
	}
	if len(operands) == 1 {
		in.args = append([]string{"--config", operands[0]}, in.args...)
	}
	settings := config.New()
	if _, err := in.parse(settings.Flags, settings, 0, 1); err != nil {
		return err
	}
	if err := settings.Check(); err != nil {
		return err
	}
	fmt.Fprintln(in.stdout, "ok")
	return nil
}

const trustSteps = `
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

func (in *invocation) ca(context.Context) error {
	settings := config.New()
	if _, err := in.parse(settings.Only("intercept-ca", "config"), settings, 0, 0); err != nil {
		return err
	}
	issuer, err := intercept.Open(settings.InterceptCA)
	if err != nil {
		return err
	}
	if _, err := in.stdout.Write(issuer.PEM()); err != nil {
		return err
	}
	fmt.Fprintf(in.stderr, trustSteps, issuer.CertFile, sha256.Sum256(issuer.Certificate.Raw))
	return nil
}

func (in *invocation) health(ctx context.Context) error {
	settings := config.New()
	if _, err := in.parse(settings.Only("admin", "config"), settings, 0, 0); err != nil {
		return err
	}
	host, port, err := net.SplitHostPort(settings.Admin)
	if err != nil {
		return usagef("the admin port is off")
	}
	if addr, _ := netip.ParseAddr(host); host == "" || addr.IsUnspecified() {
		host = "127.0.0.1"
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(host, port)+"/readyz", nil)
	if err != nil {
		return err
	}
	resp, err := new(http.Transport).RoundTrip(req) // not the default one, which would obey HTTP_PROXY
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("not ready: %s", resp.Status)
	}
	fmt.Fprintln(in.stdout, "ok")
	return nil
}
