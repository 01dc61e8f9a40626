package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/service"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/desktop"
)

func (a *app) serviceInstallCommand() *cobra.Command {
	loader := newServiceLoader()
	var setsDesktop bool
	cmd := &cobra.Command{
		Use:   "install [flags]",
		Short: "start the proxy now and at each login, with the flags of serve",
		Example: `svcbproxy service install --route app.test=5173 --desktop-proxy
svcbproxy service install --config ~/.config/svcbproxy/config.yaml`,
		Args: onlyFlags,
		RunE: withService(func(ctx context.Context, s *service.Service) error {
			return a.installService(ctx, s, loader, setsDesktop)
		}),
	}
	addFlags(cmd, config.Switch(&setsDesktop, "desktop-proxy", "point the desktop's proxy setting at the proxy's PAC URL, until uninstall"))
	addFlags(cmd, loader.Flags...)
	return cmd
}

// newServiceLoader returns a loader with the defaults of a proxy that nobody watches.
func newServiceLoader() *config.Loader {
	loader := config.NewLoader()
	loader.SetDefault("watch", "true")
	loader.SetDefault("access-log", "off") // the system's log would keep the user's browsing history
	return loader
}

// installService changes nothing until all that can be checked has been.
func (a *app) installService(ctx context.Context, s *service.Service, loader *config.Loader, setsDesktop bool) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	if err := settings.Check(); err != nil {
		return err
	}
	program, err := service.Program()
	if err != nil {
		return usageError{err}
	}
	spec, err := a.serviceSpec(program, loader, settings)
	if err != nil {
		return err
	}
	var pacURL string
	var kind desktop.Kind
	if setsDesktop {
		pacURL, err = pacURLOf(settings.WithDefaults().Listen)
		if err != nil {
			return err
		}
		kind, err = desktop.Detect(ctx, s.Desktop.Host)
		if err != nil {
			return fmt.Errorf("--desktop-proxy: %w", err)
		}
	}

	if err := s.Install(ctx, spec); err != nil {
		return err
	}
	a.logDefaultAction(settings)
	if setsDesktop {
		err = s.Desktop.Set(ctx, kind, pacURL)
	} else {
		err = a.restoreDesktop(ctx, s)
	}
	if err != nil {
		return fmt.Errorf("the service is installed and running, but the desktop's part failed: %w", err)
	}
	return a.serviceStatus(ctx, s)
}

// ownedByShell matches the paths that mean something else in another process, such as the one that <(command) gives.
var ownedByShell = regexp.MustCompile(`^/(?:dev/(?:stdin$|tty$|fd/)|proc/self/)`)

func (a *app) serviceSpec(program string, loader *config.Loader, settings *config.Settings) (*service.Spec, error) {
	if strings.HasPrefix(program, filepath.Clean(os.TempDir())+string(filepath.Separator)) {
		a.logWarning(program + " is in the temporary folder, and the service cannot start once it is gone")
	}
	spec := &service.Spec{Program: program, Flags: loader.CommandLine(), Variables: service.CaptureVariables(settings.Variables())}
	given := slices.Concat(loader.GivenPaths(settings, a.environ), spec.LibraryPaths())
	for _, path := range slices.Concat(given, settings.InputPaths()) {
		if ownedByShell.MatchString(filepath.Clean(path)) {
			return nil, usagef("the service cannot read %s at login; give it a file", path)
		}
	}
	isRelative := func(path string) bool { return !filepath.IsAbs(path) }
	if slices.ContainsFunc(given, isRelative) {
		dir, err := os.Getwd()
		if err != nil {
			return nil, err
		}
		spec.WorkDir = dir
	}
	if err := spec.Validate(); err != nil {
		return nil, usageError{err}
	}
	return spec, nil
}

// pacURLOf returns the PAC URL of the first plain listener whose port is the same at each login.
func pacURLOf(listeners []string) (string, error) {
	for _, address := range listeners {
		host, portText, _ := net.SplitHostPort(address) // the flag has checked it
		port, _ := strconv.Atoi(portText)
		addr, _ := netip.ParseAddr(host)
		if host == "" || addr.IsUnspecified() {
			host = "127.0.0.1"
		}
		if port != 0 && addr.Zone() == "" { // browsers take no zone in a URL
			return "http://" + net.JoinHostPort(host, strconv.Itoa(port)) + "/proxy.pac", nil
		}
	}
	return "", usagef("--desktop-proxy needs a --listen address with a fixed port, such as 127.0.0.1:3128")
}
