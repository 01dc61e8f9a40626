package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/confine"
	"github.com/svcbproxy/svcbproxy/internal/tool/launch"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// runDrainTimeout lets the last bytes of a command arrive. It is short, since a daemon that the command has left behind
// may hold a tunnel for ever.
const runDrainTimeout = time.Second

func (a *app) runCommand() *cobra.Command {
	r := &runner{daemon: daemon{app: a, loader: config.NewLoader()}}
	r.loader.SetDefault("admin", "off")
	r.loader.SetDefault("access-log", "off")
	r.loader.SetDefault("drain-timeout", runDrainTimeout.String())
	r.loader.Flags.Find("listen").Default = "a free port on 127.0.0.1"
	cmd := &cobra.Command{
		Use:   "run [flags] -- COMMAND...",
		Short: "run a command behind a proxy of its own",
		Example: `svcbproxy run -- curl https://example.com/
svcbproxy run --route api.test=3000 -- npm test
svcbproxy run --allow pypi.org --allow files.pythonhosted.org -- pip install requests
svcbproxy run --confine --allow registry.npmjs.org -- npm ci`,
		Args: commandAfterDashes,
		RunE: func(cmd *cobra.Command, args []string) error {
			return r.run(cmd.Context(), args)
		},
	}
	cmd.Flags().SetInterspersed(false)
	addFlags(cmd, confineFlag(&r.confined))
	addFlags(cmd, r.loader.Flags...)
	return cmd
}

// commandAfterDashes insists on --, so that none of the command's flags can be taken for ours.
func commandAfterDashes(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return usagef("usage: %s", synopsis(cmd))
	case cmd.ArgsLenAtDash() != 0:
		return usagef("%.40q is no flag: put -- before the command, as in %s", args[0], synopsis(cmd))
	}
	return nil
}

// A commandExit has this process end as the command of run did.
type commandExit struct{ launch.Exit }

func (e commandExit) Error() string { return fmt.Sprint("the command ended with ", e.Code) }

// A runner is one use of the run command: a daemon that lives as long as a command.
type runner struct {
	daemon
	listeners []net.Listener // in place of --listen
	parent    launch.Parent  // in place of --parent
	denials   launch.Denials

	confined bool
	network  *confine.Network // nil unless confined
}

// run starts the proxy, runs the command behind it, and cleans up.
func (r *runner) run(ctx context.Context, args []string) error {
	settings, err := r.loadSettings(r.loader)
	if err != nil {
		return err
	}
	if err := r.prepareConfinement(settings); err != nil {
		return err
	}
	server, err := r.startProxy(settings)
	if err != nil {
		return err
	}
	defer server.Close()
	files, err := r.writeFiles(ctx, settings)
	if err != nil {
		return err
	}
	defer files.Remove()

	private := launch.Proxy{
		Addr:   dialable(server.Addrs().Plain[0]),
		Direct: launch.DirectHosts(settings.Policy(), settings.Routes),
		Files:  files,
	}
	if r.confined {
		private.Direct = confinedDirectHosts(settings.Routes)
	}
	environ := launch.Environment(r.environ).With(private.Variables(r.environ))
	exit, err := r.execute(ctx, launch.Command(args, environ), r.starter(private.Addr))
	if err != nil {
		return err
	}
	if exit.Err != nil {
		r.logf("%v", exit.Err)
	}
	r.stopProxy(server, exit)
	r.reportDenials()
	return commandExit{exit}
}

// execute starts the command and waits for it, while the proxy is up.
func (r *runner) execute(ctx context.Context, cmd *exec.Cmd, start launch.Starter) (launch.Exit, error) {
	supervisor := launch.NewSupervisor()
	if ctx.Err() != nil {
		return launch.Exit{}, fmt.Errorf("the command was not started: %w", context.Cause(ctx))
	}
	exit := supervisor.Run(cmd, start)
	if unconfined, ok := errors.AsType[*confine.Error](exit.Err); ok { // our failure, and not the command's
		return launch.Exit{}, unconfined
	}
	return exit, nil
}

func (r *runner) startProxy(settings *config.Settings) (*proxy.Server, error) {
	r.running.Store(settings)
	if err := r.inheritParent(settings); err != nil {
		return nil, err
	}
	if !settings.OnCommandLine("listen") {
		listener, err := launch.Listen()
		if err != nil {
			return nil, err
		}
		r.listeners = append(r.listeners, listener)
	}
	server, err := proxy.Start(r.privateConfig(settings))
	if err != nil {
		return nil, err
	}
	if admin := server.Addrs().Admin; admin.IsValid() {
		r.logf("the admin page is at http://%s/", dialable(admin))
	}
	return server, nil
}

// inheritParent keeps the command behind the proxy that it would have used: a company's, or that of an outer run.
func (r *runner) inheritParent(settings *config.Settings) (err error) {
	if len(settings.ParentList()) > 0 {
		return nil
	}
	own := settings.Config
	settings.MakePrivate(&own)
	r.parent, err = launch.InheritedParent(r.environ, own.Listen)
	if err != nil {
		return usageError{err}
	}
	for _, note := range r.parent.Notes {
		r.logf("%s", note)
	}
	return nil
}

func (r *runner) privateConfig(settings *config.Settings) proxy.Config {
	cfg := settings.Config
	settings.MakePrivate(&cfg)
	cfg.Listeners = r.listeners
	if r.confined {
		r.serveConfined(&cfg)
	}
	cfg.Stdout = r.stderr // stdout is the command's
	cfg.OnDenial = r.denials.Add
	if len(settings.ParentList()) == 0 {
		cfg.Parent, cfg.ParentBypass = r.parent.URL, slices.Concat(cfg.ParentBypass, r.parent.Bypass)
	}
	inForce := *settings // what a reload reports, since the guard may be stricter than the settings say
	inForce.Config = cfg
	cfg.OnReload = func(result proxy.ReloadResult) {
		r.running.Store(settings)
		r.reportReload(result, &inForce)
	}
	if settings.WatchFiles {
		cfg.Watch = func() (proxy.Config, error) { return r.reloadWith(r.privateConfig) }
	}
	return cfg
}

// writeFiles writes what the command's tools cannot take from a variable.
func (r *runner) writeFiles(ctx context.Context, settings *config.Settings) (launch.Files, error) {
	needs := launch.Needs{NodePreload: !r.confined && launch.NodeNeedsPreload(ctx)}
	if len(settings.Routes)+len(settings.Intercept) > 0 {
		issuer, err := intercept.Open(settings.InterceptCA)
		if err != nil {
			return launch.Files{}, err
		}
		needs.Roots = launch.GatherRoots(ctx, issuer.Anchor(), settings.CAFiles(), r.environ)
	}
	return r.provide(needs, launch.Needs.WriteTemporary)
}

// provide writes the files for run or env. Only a missing CA bundle is an error, since most commands run no Node.
func (a *app) provide(needs launch.Needs, write func(launch.Needs) (launch.Files, error)) (launch.Files, error) {
	if needs == (launch.Needs{}) {
		return launch.Files{}, nil
	}
	if needs.Roots != nil {
		a.logWarnings(needs.Roots.Warnings)
	}
	files, err := write(needs)
	switch {
	case err == nil:
		return files, nil
	case needs.Roots != nil:
		return launch.Files{}, fmt.Errorf("cannot write the CA bundle: %w", err)
	}
	a.logf("warning: this Node's own fetch and https will ignore the proxy, since their script cannot be written: %v", err)
	return launch.Files{}, nil
}

// stopProxy ends every connection, and so has each denial counted.
func (r *runner) stopProxy(server *proxy.Server, exit launch.Exit) {
	settings := r.running.Load()
	limit := runDrainTimeout
	switch {
	case exit.Signal != 0:
		limit = 0
	case settings.OnCommandLine("drain-timeout"):
		limit = settings.DrainTimeout
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if r.confined {
		r.network.Finish(ctx)
	}
	_ = server.Shutdown(ctx) // what is still open then is not the command's
}

func (r *runner) reportDenials() {
	settings := r.running.Load()
	adviser := launch.Adviser{
		Policy:  r.privateConfig(settings).Policy(),
		AllowAt: settings.AllowIndex(),
		Sources: settings.Replaceable(),
	}
	for _, line := range r.denials.Summary(adviser) {
		r.logf("%s", line)
	}
}
