package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/launch"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func (a *app) runCommand() *cobra.Command {
	r := &runner{app: a, loader: config.NewLoader()}
	r.loader.SetDefault("admin", "off")
	r.loader.SetDefault("access-log", "off")
	r.loader.Flags.Find("listen").Default = "a free port on 127.0.0.1"
	cmd := &cobra.Command{
		Use:   "run [flags] -- COMMAND...",
		Short: "run a command behind a proxy of its own",
		Example: `svcbproxy run -- curl https://example.com/
svcbproxy run --route api.test=3000 -- npm test
svcbproxy run --allow pypi.org --allow files.pythonhosted.org -- pip install requests`,
		Args: commandAfterDashes,
		RunE: func(cmd *cobra.Command, args []string) error {
			return r.run(cmd.Context(), args)
		},
	}
	cmd.Flags().SetInterspersed(false)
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

// A runner is one use of the run command.
type runner struct {
	*app
	loader *config.Loader
}

// run starts the proxy, runs the command behind it, and cleans up.
func (r *runner) run(ctx context.Context, args []string) error {
	settings, err := r.loadSettings(r.loader)
	if err != nil {
		return err
	}
	settings.MakePrivate()
	settings.Stdout = r.stderr // stdout is the command's
	server, err := proxy.Start(settings.Config)
	if err != nil {
		return err
	}
	defer server.Close()
	url := "http://" + dialable(server.Addrs().Plain[0]).String()
	environ := slices.Concat(r.environ, []string{"http_proxy=" + url, "https_proxy=" + url})

	exit, err := r.execute(ctx, args, environ)
	if err != nil {
		return err
	}
	if exit.Err != nil {
		r.logf("%v", exit.Err)
	}
	return commandExit{exit}
}

// execute starts the command and waits for it, while the proxy is up.
func (r *runner) execute(ctx context.Context, args, environ []string) (launch.Exit, error) {
	supervisor := launch.NewSupervisor()
	if ctx.Err() != nil {
		return launch.Exit{}, fmt.Errorf("the command was not started: %w", context.Cause(ctx))
	}
	return supervisor.Run(launch.Command(args, environ)), nil
}
