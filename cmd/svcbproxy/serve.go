package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"syscall"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/demo"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func (in *invocation) loadSettings() (*config.Settings, error) {
	settings := config.New()
	settings.Stdout = in.stdout
	_, err := in.parse(settings.Flags, settings, 0, 0)
	return settings, err
}

func (in *invocation) serve(ctx context.Context) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away costs lines, not the proxy
	settings, err := in.loadSettings()
	if err != nil {
		return err
	}
	server, err := proxy.Start(settings.Config)
	if err != nil {
		return err
	}
	in.warnAll(server.Resolver().Warnings())
	in.announce(server)
	for {
		select {
		case <-hangUps:
			settings = in.reload(server, settings)
		case <-ctx.Done():
			in.warn("draining for up to %v; signal again to stop at once", settings.DrainDelay+settings.DrainTimeout)
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), settings.DrainDelay+settings.DrainTimeout)
			if server.Shutdown(ctx) != nil {
				in.warn("closed the connections that were still open")
			}
			cancel()
			return nil
		}
	}
}

// reload returns the settings that are in force afterwards.
func (in *invocation) reload(server *proxy.Server, old *config.Settings) *config.Settings {
	var settings *config.Settings
	err := server.Reload(func() (_ proxy.Config, err error) {
		settings, err = in.loadSettings()
		return settings.Config, err
	})
	if err != nil {
		in.warn("reload failed, so the old configuration stays: %v", err)
		return old
	}
	in.warnAll(server.Resolver().Warnings())
	in.warn("reloaded")
	return settings
}

func (in *invocation) announce(server *proxy.Server) {
	addrs := server.Addrs()
	line := func(label, text string) { fmt.Fprintf(in.stderr, "  %-7s%s\n", label, text) }
	fmt.Fprintln(in.stderr, "svcbproxy", buildVersion())
	var try string
	for _, addr := range addrs.TLS {
		line("proxy", fmt.Sprintf("listening on %s (TLS)", addr))
		try = "https://" + reachable(addr).String()
	}
	for _, addr := range addrs.Plain {
		line("proxy", fmt.Sprintf("listening on %s (HTTP and SOCKS)", addr))
		try = reachable(addr).String()
	}
	if addrs.Admin.IsValid() {
		line("admin", fmt.Sprintf("http://%s/", reachable(addrs.Admin)))
	}
	line("DNS", server.Resolver().Servers())
	line("try", "curl -x "+try+" https://example.com/")
}

// reachable returns an address at which a listener can be reached from this machine.
func reachable(addr netip.AddrPort) netip.AddrPort {
	if addr.Addr().IsUnspecified() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), addr.Port())
	}
	return addr
}

func (in *invocation) demo(ctx context.Context) error {
	var once bool
	if _, err := in.parse(config.Flags{config.Switch(&once, "once", "exit after the requests")}, nil, 0, 0); err != nil {
		return err
	}
	return demo.Run(ctx, in.stdout, once)
}
