package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// exitGrace is how long a proxy that must stop at once may take to close its connections and write its log. It may be
// stuck in a read from a pipe, or a write to a terminal, and the exit frees its ports all the same.
const exitGrace = 500 * time.Millisecond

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
			return a.serve(cmd.Context(), loader, serveHooks{})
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

// serve runs the proxy until a signal stops it. SIGTERM drains it. Ctrl-C, or a second signal, stops it at once.
func (a *app) serve(ctx context.Context, loader *config.Loader, hooks serveHooks) error {
	sighup, stops := make(chan os.Signal, 1), make(chan os.Signal, 2)
	signal.Notify(sighup, syscall.SIGHUP)
	signal.Notify(stops, os.Interrupt, syscall.SIGTERM)
	signal.Ignore(syscall.SIGPIPE) // the proxy must outlive a reader of its log

	isStoppedAlready := ctx.Err() != nil // by a signal that came before those calls
	if isStoppedAlready {
		return nil
	}
	aborted, abort := context.WithCancel(context.Background())
	defer abort()
	stopping, stop := context.WithCancel(aborted)
	defer stop()
	d := &daemon{app: a, loader: loader, serveHooks: hooks, started: make(chan struct{})}
	ended := make(chan error, 1)
	go func() { ended <- d.run(stopping, aborted, sighup) }()

	var graceOver <-chan time.Time
	for {
		select {
		case sig := <-stops:
			if sig == syscall.SIGTERM && stopping.Err() == nil {
				stop()
			} else if aborted.Err() == nil {
				abort()
				graceOver = time.After(exitGrace)
			}
		case err := <-ended:
			return err
		case <-graceOver:
			return nil
		}
	}
}

// serveHooks tell whoever runs the proxy how it fares. Each may be nil.
type serveHooks struct {
	onStart  func(*banner) // once every port is open
	onReload func(proxy.ReloadResult)
}

// A daemon is the proxy of the serve command, with the settings that it runs on.
type daemon struct {
	*app
	loader *config.Loader
	serveHooks
	running atomic.Pointer[config.Settings]

	server  *proxy.Server
	started chan struct{} // closed once server is set; nil if the admin port takes no request to reload
}

// run starts the proxy, and reloads it on SIGHUP. When stopping ends it drains the proxy, until aborted ends.
func (d *daemon) run(stopping, aborted context.Context, sighup <-chan os.Signal) error {
	settings, err := d.loadSettings(d.loader)
	if err != nil {
		return err
	}
	d.running.Store(settings)
	server, err := proxy.Start(d.configFor(settings))
	if err != nil {
		return err
	}
	stopReopening := onReopenSignal(server.ReopenLog)
	defer stopReopening()
	d.server = server
	close(d.started)
	b := newBanner(server, settings)
	if d.onStart != nil {
		d.onStart(b)
	}
	fmt.Fprintf(d.stderr, "svcbproxy %s\n%s", buildVersion(), &b.text)

	for {
		select {
		case <-sighup:
			_ = server.Reload(d.loadAgain) // reportReload prints the result
		case <-stopping.Done():
			d.shutDown(aborted, server)
			return nil
		}
	}
}

// loadAgain runs inside a reload, which lets the server count a bad file as a failed one.
func (d *daemon) loadAgain() (proxy.Config, error) { return d.reloadWith(d.configFor) }

func (d *daemon) reloadWith(configFor func(*config.Settings) proxy.Config) (proxy.Config, error) {
	settings, err := d.loader.Reload(d.environ, d.running.Load())
	if err != nil {
		return settings.Config, err
	}
	d.adopt(settings)
	return configFor(settings), nil
}

func (d *daemon) configFor(settings *config.Settings) proxy.Config {
	cfg := settings.Config
	cfg.OnReload = func(result proxy.ReloadResult) {
		d.running.Store(settings) // only the configuration in force is told
		d.reportReload(result, settings)
		if d.onReload != nil {
			d.onReload(result)
		}
	}
	if d.started != nil {
		cfg.ReloadOnRequest = d.reloadOnRequest
	}
	if settings.WatchFiles {
		cfg.Watch = d.loadAgain
	}
	return cfg
}

func (d *daemon) reportReload(result proxy.ReloadResult, settings *config.Settings) {
	cause := ""
	if len(result.Edited) > 0 {
		cause = " after an edit of " + summarize(result.Edited)
	}
	switch {
	case result.Err != nil && result.RecordsOnly:
		d.logf("reload failed, so the old records stay: %v", result.Err)
	case result.Err != nil:
		d.logf("reload failed, so the old configuration stays: %v", result.Err)
	case result.RecordsOnly:
		d.logf("reloaded the records%s", cause)
	default:
		d.logDefaultAction(settings)
		d.logf("reloaded%s", cause)
	}
}

func (d *daemon) shutDown(aborted context.Context, server *proxy.Server) {
	if aborted.Err() != nil {
		server.Close()
		return
	}
	settings := d.running.Load()
	limit := settings.DrainDelay + settings.DrainTimeout
	d.logf("draining for up to %v; signal again to stop at once", limit)
	ctx, cancel := context.WithTimeout(aborted, limit)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		d.logf("closed the connections that were still open")
	}
}
