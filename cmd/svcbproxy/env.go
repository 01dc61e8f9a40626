package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/launch"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func (a *app) envCommand() *cobra.Command {
	loader := config.NewLoader()
	shell := launch.DefaultShell()
	cmd := &cobra.Command{
		Use:   "env [flags]",
		Short: "print the variables that send programs to a running proxy",
		Example: `eval "$(svcbproxy env)"
svcbproxy env --shell fish | source
svcbproxy env --shell powershell | Invoke-Expression`,
		Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.printEnv(cmd.Context(), loader, shell)
		},
	}
	addFlags(cmd, config.Choice(&shell, "shell", "whose syntax to print; sh is also for bash and zsh", launch.Shells...))
	addFlags(cmd, loader.Flags.Only("config", "listen", "admin", "admin-token", "intercept-ca")...)
	return cmd
}

func (a *app) printEnv(ctx context.Context, loader *config.Loader, shell launch.Shell) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	running, err := a.findProxy(ctx, settings)
	if err != nil {
		return err
	}
	user := launch.Environment(a.environ)
	target := launch.Proxy{Addr: running.addr, Direct: user.NoProxy()}
	for _, host := range launch.DirectHosts(settings.Policy(), running.routes) {
		if !slices.Contains(target.Direct, host) {
			target.Direct = append(target.Direct, host)
		}
	}
	needs := launch.Needs{NodePreload: launch.NodeNeedsPreload(ctx)}
	if running.ca != nil {
		needs.Roots = launch.GatherRoots(ctx, running.ca, settings.CAFiles(), user)
	}
	target.Files, err = a.provide(needs, launch.Needs.WriteLasting)
	if err != nil {
		return err
	}
	a.logWarnings(target.Conflicts(user))
	if settings.Htpasswd != "" {
		a.logWarning("the proxy wants a password, which these settings do not have")
	}
	_, err = fmt.Fprint(a.stdout, shell.Script(target.Variables(user)))
	return err
}

// A foundProxy is what env has learned of a running one.
type foundProxy struct {
	addr   netip.AddrPort
	routes []string          // each NAME=TARGET
	ca     *x509.Certificate // nil if it ends TLS for no host
}

// findProxy looks for the proxy of the settings. Its admin port knows best; without that, the settings must do.
func (a *app) findProxy(ctx context.Context, settings *config.Settings) (running foundProxy, err error) {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	running.addr, err = listenAddress(settings)
	if err != nil {
		return running, err
	}
	admin := adminAPI{settings}
	addrs, adminErr := admin.proxies(ctx)
	if running.addr.Port() == 0 && len(addrs) > 0 {
		running.addr = dialable(addrs[0])
	}
	if running.addr.Port() == 0 {
		running.addr = netip.MustParseAddrPort(proxy.Config{}.WithDefaults().Listen[0])
	}
	if err := probeProxy(ctx, running.addr); err != nil {
		const hint = "start one with svcbproxy, give its address with --listen, or use svcbproxy run"
		return running, fmt.Errorf("no proxy is running at %s (%w): %s", running.addr, err, hint)
	}

	isItsAdmin := slices.ContainsFunc(addrs, func(addr netip.AddrPort) bool { return dialable(addr) == running.addr })
	if isItsAdmin {
		running.routes, running.ca, err = admin.interception(ctx)
		a.noteForeignCA(running.ca, settings)
		return running, err
	}
	running.routes = settings.Routes
	if len(settings.Routes)+len(settings.Intercept) > 0 || settings.InterceptCA != "" {
		running.ca, err = storedCA(settings)
		return running, err
	}
	why := cmp.Or(adminErr, errors.New("it is another proxy's"))
	a.logf("warning: no CA is added, since the admin port does not tell whether there are routes (%v); give --admin or --config", why)
	return running, nil
}

// listenAddress returns where the settings have the proxy listen. The port is zero if they do not say.
func listenAddress(settings *config.Settings) (netip.AddrPort, error) {
	if len(settings.Listen) == 0 && len(settings.ListenTLS)+len(settings.ListenTransparent) > 0 {
		return netip.AddrPort{}, usagef("the proxy has no plain listener, which most programs need; give it --listen too")
	}
	if len(settings.Listen) == 0 {
		return netip.AddrPort{}, nil
	}
	addr, err := net.ResolveTCPAddr("tcp", settings.Listen[0])
	if err != nil {
		return netip.AddrPort{}, err
	}
	ip := cmp.Or(addr.AddrPort().Addr().Unmap(), netip.IPv4Unspecified())
	return dialable(netip.AddrPortFrom(ip, addr.AddrPort().Port())), nil
}

// probeProxy asks for the PAC file, which tells our proxy from another program on its port.
func probeProxy(ctx context.Context, addr netip.AddrPort) error {
	page, err := getWithToken(ctx, addr.String(), "/proxy.pac", "")
	if err == nil && !strings.Contains(page, "FindProxyForURL") {
		return errors.New("another program has that port")
	}
	return err
}

// storedCA returns the certificate in the folder of --intercept-ca. It makes none.
func storedCA(settings *config.Settings) (*x509.Certificate, error) {
	file, err := intercept.CertificateFile(settings.InterceptCA)
	if err != nil {
		return nil, err
	}
	chain, err := certauth.ReadCertificates(file)
	if err != nil {
		return nil, fmt.Errorf("the proxy's CA: %w", err)
	}
	return chain[0], nil
}

// noteForeignCA warns of a CA that the admin port has given, unless it is the user's. Any user can open such a port.
func (a *app) noteForeignCA(ca *x509.Certificate, settings *config.Settings) {
	own, err := storedCA(settings)
	if ca != nil && (err != nil || !own.Equal(ca)) {
		a.logf("warning: these settings trust the CA %q of the proxy at %s, which is not your own", ca.Subject.CommonName, settings.Admin)
	}
}

// adminAPI asks the admin port that the settings name.
type adminAPI struct{ settings *config.Settings }

func (api adminAPI) get(ctx context.Context, path string) ([]byte, error) {
	if api.settings.Admin == "off" {
		return nil, errors.New("it is off")
	}
	page, err := getWithToken(ctx, api.settings.Admin, path, api.settings.AdminToken)
	return []byte(page), err
}

// proxies returns the proxy's plain listeners.
func (api adminAPI) proxies(ctx context.Context) ([]netip.AddrPort, error) {
	page, err := api.get(ctx, "/api/status")
	if err != nil {
		return nil, err
	}
	var status struct{ Proxies []netip.AddrPort }
	err = json.Unmarshal(page, &status)
	return status.Proxies, err
}

// interception returns the proxy's routes, and its CA if it has one.
func (api adminAPI) interception(ctx context.Context) (routes []string, ca *x509.Certificate, err error) {
	page, err := api.get(ctx, "/api/overrides")
	if err != nil {
		return nil, nil, fmt.Errorf("the admin port: %w", err)
	}
	var overrides struct {
		Routes []struct{ Name, Target string }
		CA     bool
	}
	if err := json.Unmarshal(page, &overrides); err != nil || !overrides.CA {
		return nil, nil, err
	}
	for _, route := range overrides.Routes {
		routes = append(routes, route.Name+"="+route.Target)
	}
	page, err = api.get(ctx, "/api/ca.pem")
	if err != nil {
		return nil, nil, fmt.Errorf("the admin port: %w", err)
	}
	chain, err := certauth.ParseCertificates("the admin port's CA", page)
	if err != nil {
		return nil, nil, err
	}
	return routes, chain[0], nil
}
