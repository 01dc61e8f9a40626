package main

import (
	"net/netip"
	"os/exec"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/confine"
	"github.com/svcbproxy/svcbproxy/internal/tool/launch"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// This file has what run does differently with --confine.

func confineFlag(confined *bool) *config.Flag {
	return config.Switch(confined, "confine", "leave the command no other way out than the proxy (Linux)")
}

// prepareConfinement must come before the proxy starts.
func (r *runner) prepareConfinement(settings *config.Settings) error {
	if !r.confined {
		if launch.Environment(r.environ).Get("SVCBPROXY_CONFINE") != "" { // a warning would let the command run unconfined
			return usagef("SVCBPROXY_CONFINE is no setting: give --confine on the command line")
		}
		return nil
	}
	if settings.OnCommandLine("listen", "htpasswd", "proxy-protocol") {
		return usagef("--confine connects the command to the proxy itself, so it takes no --listen, --htpasswd or --proxy-protocol")
	}
	r.network = confine.NewNetwork()
	return nil
}

// serveConfined changes cfg to serve the confined command. Like a client on another machine, that command reaches
// loopback and private addresses only where the settings say so.
func (r *runner) serveConfined(cfg *proxy.Config) {
	cfg.Listeners = slices.Concat(cfg.Listeners, r.network.Listeners())
	if cfg.WithDefaults().Private == "auto" {
		cfg.Private = "deny"
	}
}

// confinedDirectHosts is launch.DirectHosts for a command whose loopback is its own, which no rule is about.
func confinedDirectHosts(routes []string) []string {
	unrestricted := &policy.Policy{Guard: policy.Guard{AllowPrivate: true}}
	if hosts := launch.DirectHosts(unrestricted, routes); hosts != nil {
		return hosts
	}
	return []string{"127.0.0.1", "::1"} // a name below localhost has a route
}

// starter returns what starts the command, for which the proxy is at proxyAddr.
func (r *runner) starter(proxyAddr netip.AddrPort) launch.Starter {
	if !r.confined {
		return (*exec.Cmd).Start
	}
	return func(cmd *exec.Cmd) error { return r.network.Start(cmd, proxyAddr) }
}
