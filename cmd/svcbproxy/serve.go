package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func (a *app) serveCommand() *cobra.Command {
	loader := config.NewLoader()
	cmd := &cobra.Command{
		Use:   "serve [flags]",
		Short: "run the proxy (the default)",
		Example: `svcbproxy
svcbproxy --records dev.zone
svcbproxy --dns https://dns.example/dns-query
svcbproxy --listen 0.0.0.0:3128 --clients 10.0.0.0/8 --allow '*.example.com'`,
		Args: onlyFlags,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.serve(cmd.Context(), loader)
		},
	}
	addFlags(cmd, loader.Flags...)
	return cmd
}

// onlyFlags refuses positional arguments, and names the usual mistakes that lead to one.
func onlyFlags(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	const hints = "a command comes first, a file is given with --config, and a switch takes its value after ="
	return usagef("%.40q is no flag: %s", args[0], hints)
}

// serve runs the proxy until ctx ends, and reloads it on SIGHUP.
func (a *app) serve(ctx context.Context, loader *config.Loader) error {
	sighup := make(chan os.Signal, 1)
	signal.Notify(sighup, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // the proxy must outlive a reader of its log

	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	server, err := proxy.Start(settings.Config)
	if err != nil {
		return err
	}
	a.printBanner(server, settings)

	for {
		select {
		case <-sighup:
			reloaded, err := a.reload(server, loader, settings)
			if err != nil {
				a.logf("reload failed, so the old configuration stays: %v", err)
				continue
			}
			settings = reloaded
			a.logDefaultAction(settings)
			a.logf("reloaded")
		case <-ctx.Done():
			a.drain(server, settings.DrainDelay+settings.DrainTimeout)
			return nil
		}
	}
}

// reload switches the server to newly loaded settings, and returns them.
func (a *app) reload(server *proxy.Server, loader *config.Loader, running *config.Settings) (*config.Settings, error) {
	var settings *config.Settings
	// Loading inside Reload lets the server count a bad file as a failed reload.
	err := server.Reload(func() (proxy.Config, error) {
		var err error
		settings, err = loader.Reload(a.environ, running)
		if err != nil {
			return proxy.Config{}, err
		}
		a.adopt(settings)
		return settings.Config, nil
	})
	return settings, err
}

func (a *app) drain(server *proxy.Server, limit time.Duration) {
	a.logf("draining for up to %v; signal again to stop at once", limit)
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		a.logf("closed the connections that were still open")
	}
}

// printBanner says where the server listens, and how to try it.
func (a *app) printBanner(server *proxy.Server, settings *config.Settings) {
	printLine := func(label, text string) { fmt.Fprintf(a.stderr, "  %-7s%s\n", label, text) }
	fmt.Fprintln(a.stderr, "svcbproxy", buildVersion())

	addrs := server.Addrs()
	var curlProxy string // a plain listener if there is one
	for _, addr := range addrs.TLS {
		printLine("proxy", fmt.Sprintf("listening on %s (TLS)", addr))
		curlProxy = "https://" + dialable(addr).String()
	}
	for _, addr := range addrs.Plain {
		printLine("proxy", fmt.Sprintf("listening on %s (HTTP and SOCKS)", addr))
		curlProxy = dialable(addr).String()
	}
	if addrs.Admin.IsValid() {
		printLine("admin", fmt.Sprintf("http://%s/", dialable(addrs.Admin)))
	}
	printLine("DNS", server.Resolver().Servers())
	printLine("policy", "by default, "+textfile.Printable(settings.DefaultAction()))
	printLine("try", "curl -x "+curlProxy+" https://example.com/")
}

// dialable returns an address at which a listener can be reached from this machine.
func dialable(addr netip.AddrPort) netip.AddrPort {
	if addr.Addr().IsUnspecified() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), addr.Port())
	}
	return addr
}
