package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

// healthTimeout is below the time-out of the Dockerfile's HEALTHCHECK, so that Docker gets to record the reason.
const healthTimeout = 3 * time.Second

func (a *app) healthCommand() *cobra.Command {
	loader := config.NewLoader()
	cmd := &cobra.Command{
		Use:     "health [flags]",
		Short:   "ask a running proxy whether it is ready, for a container's health check",
		Example: "svcbproxy health",
		Args:    argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.health(cmd.Context(), loader)
		},
	}
	addFlags(cmd, loader.Flags.Only("admin", "config")...)
	return cmd
}

func (a *app) health(ctx context.Context, loader *config.Loader) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	host, port, err := net.SplitHostPort(settings.Admin)
	if err != nil {
		return usagef("the admin port is off") // the flag takes no other value without a port
	}
	addr, _ := netip.ParseAddr(host) // a host name gives the zero Addr, which does not count as unspecified
	if host == "" || addr.IsUnspecified() {
		host = "127.0.0.1"
	}

	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(host, port)+"/readyz", nil)
	if err != nil {
		return err
	}
	resp, err := new(http.Transport).RoundTrip(req) // the default transport would obey HTTP_PROXY
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("not ready: %s", resp.Status)
	}
	fmt.Fprintln(a.stdout, "ok")
	return nil
}
