package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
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
	if settings.Admin == "off" {
		return usagef("the admin port is off")
	}
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	if _, err := getFromAdmin(ctx, settings.Admin, "/readyz"); err != nil {
		return fmt.Errorf("not ready: %w", err)
	}
	fmt.Fprintln(a.stdout, "ok")
	return nil
}

// getFromAdmin returns a page of the admin port that listens on the address.
func getFromAdmin(ctx context.Context, address, path string) (string, error) {
	return getWithToken(ctx, address, path, "")
}

// getWithToken is getFromAdmin for any of the proxy's ports, and sends the token if there is one.
func getWithToken(ctx context.Context, address, path, token string) (string, error) {
	return askAdmin(ctx, http.MethodGet, address, path, token)
}

// An adminRefusal is an answer other than 200.
type adminRefusal struct {
	code   int
	status string
	text   string // the start of its body
}

func (r *adminRefusal) Error() string { return r.status }

// askAdmin is getWithToken with any method.
func askAdmin(ctx context.Context, method, address, path, token string) (string, error) {
	const maxPage = 16 << 20
	host, port, _ := net.SplitHostPort(address) // the flag has checked it
	addr, _ := netip.ParseAddr(host)            // a host name gives the zero Addr, which does not count as unspecified
	if host == "" || addr.IsUnspecified() {
		host = "127.0.0.1"
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://"+net.JoinHostPort(host, port)+path, nil)
	if err != nil {
		return "", err
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	transport := &http.Transport{DisableKeepAlives: true} // the default transport would obey HTTP_PROXY
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	page, err := io.ReadAll(io.LimitReader(resp.Body, maxPage))
	if resp.StatusCode != http.StatusOK {
		return "", &adminRefusal{code: resp.StatusCode, status: resp.Status, text: fmt.Sprintf("%.2000s", bytes.TrimSpace(page))}
	}
	return string(page), err
}
