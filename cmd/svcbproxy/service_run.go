package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/tool/service"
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
	a.stderr = startRecorder{a.stderr, run}
	return a.serve(ctx, loader)
}

// These match start-up lines, which serve prints in one piece once all its ports are open.
var (
	listeningLine = regexp.MustCompile(`(?m)^  proxy +listening on (.+)$`)
	adminLine     = regexp.MustCompile(`(?m)^  admin +(.+)$`)
)

// A startRecorder passes on what serve prints, and tells install and status when it has printed its start-up lines.
type startRecorder struct {
	stderr io.Writer
	run    *service.Run
}

func (r startRecorder) Write(lines []byte) (int, error) {
	listeners := firstGroups(listeningLine, lines)
	if len(listeners) > 0 {
		admin := strings.Join(firstGroups(adminLine, lines), "")
		if err := r.run.Listening(listeners, admin); err != nil {
			fmt.Fprintln(r.stderr, "svcbproxy: warning: service status will not know that the proxy listens:", err)
		}
	}
	return r.stderr.Write(lines)
}

func firstGroups(pattern *regexp.Regexp, text []byte) []string {
	var groups []string
	for _, match := range pattern.FindAllSubmatch(text, -1) {
		groups = append(groups, string(match[1]))
	}
	return groups
}
