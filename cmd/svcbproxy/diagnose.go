package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/tool/explain"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func (a *app) resolveCommand() *cobra.Command {
	loader := config.NewLoader()
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "resolve URL [flags]",
		Short: "explain the look-up, and list the endpoints in dialling order",
		Example: `svcbproxy resolve https://example.com
svcbproxy resolve postgresql://db.example:5432 --json`,
		Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			l, err := a.newLookup(loader, args[0])
			if err != nil {
				return err
			}
			defer l.resolver.Close()
			return a.resolve(cmd.Context(), l, asJSON)
		},
	}
	addFlags(cmd, lookupFlags(loader)...)
	addFlags(cmd, jsonFlag(&asJSON))
	return cmd
}

// resolveOutput is what resolve --json prints.
type resolveOutput struct {
	*svcbresolve.Result
	Error string `json:"error,omitempty"`
}

// resolve prints the result even if resolution failed, because its trace shows why.
func (a *app) resolve(ctx context.Context, l lookup, asJSON bool) error {
	a.noteRoute(l)
	result, resolveErr := l.resolve(ctx, l.origin.Scheme)
	if result == nil {
		return resolveErr
	}
	result = result.Wait(ctx)

	if !asJSON {
		fmt.Fprintf(a.stdout, "%s, by DNS at %s\n", l.origin, l.resolver.Servers())
		explain.Resolution(a.stdout, l.origin, result)
		return resolveErr
	}
	output := resolveOutput{Result: result}
	if resolveErr != nil {
		output.Error = resolveErr.Error()
	}
	if err := writeJSON(a.stdout, output); err != nil {
		return err
	}
	return resolveErr
}

// noteRoute keeps a reader from taking what DNS says for what the proxy will do.
func (a *app) noteRoute(l lookup) {
	if l.target != nil {
		a.logf("%s has a route to %s, so the proxy uses none of this", l.origin.Host, l.target.URL())
	}
}

func (a *app) checkCommand() *cobra.Command {
	loader := config.NewLoader()
	var timeout time.Duration
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "check URL [flags]",
		Short:   "connect to every endpoint, and report what is wrong with the records",
		Example: "svcbproxy check https://example.com",
		Args:    argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			l, err := a.newLookup(loader, args[0])
			if err != nil {
				return err
			}
			defer l.resolver.Close()
			return a.check(cmd.Context(), l, timeout, asJSON)
		},
	}
	addFlags(cmd, lookupFlags(loader)...)
	addFlags(cmd, timeoutFlag(&timeout), jsonFlag(&asJSON))
	return cmd
}

func (a *app) check(ctx context.Context, l lookup, timeout time.Duration, asJSON bool) error {
	a.noteRoute(l)
	prober := check.NewProber(l.resolver, l.settings.RootCAs, nil, timeout)
	defer prober.Close()
	prober.Absolute = l.absolute
	report := prober.Check(ctx, l.origin)

	if asJSON {
		if err := writeJSON(a.stdout, report); err != nil {
			return err
		}
	} else {
		explain.Report(a.stdout, report)
	}
	if !report.OK {
		return errReported
	}
	return nil
}

func jsonFlag(asJSON *bool) *config.Flag { return config.Switch(asJSON, "json", "print JSON") }

func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
