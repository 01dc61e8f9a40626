package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/tool/service"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// serviceRunCommand is what installed units and agents name, so its form must stay.
func (a *app) serviceRunCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "run DIR",
		Short:   "run the proxy with the login service's settings, as the service manager does",
		Example: "svcbproxy service run ~/.config/svcbproxy/service",
		Hidden:  true,
		Args:    argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			run, err := service.Begin(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			err = a.serveAsService(cmd.Context(), run)
			return errors.Join(err, run.End(err))
		},
	}
}

func (a *app) serveAsService(ctx context.Context, run *service.Run) error {
	spec, err := run.Spec()
	if err != nil {
		return err
	}
	ignored, err := spec.Enter()
	if err != nil {
		return err
	}
	for _, name := range ignored {
		a.logWarning(name + " is ignored, because it gave no setting when the service was installed")
	}
	loader := newServiceLoader()
	for _, arg := range spec.Flags {
		name, value, _ := strings.Cut(strings.TrimPrefix(arg, "--"), "=")
		flag := loader.Flags.Find(name)
		if flag == nil {
			return usagef("unknown flag --%s", name)
		}
		if err := flag.Set(value); err != nil {
			return usagef("--%s: %w", name, err)
		}
	}
	a.environ = os.Environ()
	return a.serve(ctx, loader, serveHooks{
		onStart: func(b *banner) {
			if err := run.Listening(b.listeners(), b.adminURL()); err != nil {
				a.logWarning(fmt.Sprint("service status will not know that the proxy listens: ", err))
			}
		},
		onReload: func(result proxy.ReloadResult) {
			if err := run.Reloaded(result.RecordsOnly, result.Err); err != nil {
				a.logWarning(fmt.Sprint("service status will not know how the reload ended: ", err))
			}
		},
	})
}
