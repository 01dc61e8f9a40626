package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/tool/explain"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// lookupFlags are the flags of serve that the commands which resolve names take too.
func lookupFlags(settings *config.Settings) config.Flags {
	return settings.Only("dns", "dns-discover", "dns-timeout", "records", "ca-file", "config")
}

// newResolver waits for every answer: a diagnosis is in no hurry.
func (in *invocation) newResolver(settings *config.Settings) (*svcbresolve.Resolver, error) {
	cfg := settings.DNS
	cfg.RecordWait = cfg.Timeout
	resolver, err := svcbresolve.New(cfg)
	if err != nil {
		return nil, usageError{err}
	}
	in.warnAll(resolver.Warnings())
	return resolver, nil
}

// parseURL reads a command line with one URL, and returns its origin and a resolver, which the caller closes.
func (in *invocation) parseURL(flags config.Flags, settings *config.Settings) (svcbresolve.Origin, *svcbresolve.Resolver, error) {
	operands, err := in.parse(flags, settings, 1, 1)
	if err != nil {
		return svcbresolve.Origin{}, nil, err
	}
	origin, err := svcbresolve.ParseOrigin(operands[0])
	if err != nil {
		return origin, nil, usageError{err}
	}
	resolver, err := in.newResolver(settings)
	return origin, resolver, err
}

func writeJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func (in *invocation) resolve(ctx context.Context) error {
	settings := config.New()
	var asJSON bool
	origin, resolver, err := in.parseURL(append(lookupFlags(settings), config.Switch(&asJSON, "json", "print JSON")), settings)
	if err != nil {
		return err
	}
	defer resolver.Close()
	result, err := resolver.Resolve(ctx, origin)
	if result == nil {
		return err
	}
	if result = result.Wait(ctx); !asJSON {
		fmt.Fprintf(in.stdout, "%s, by DNS at %s\n", origin, resolver.Servers())
		explain.Resolution(in.stdout, origin, result)
		return err
	}
	out := struct {
		*svcbresolve.Result
		Error string `json:"error,omitempty"`
	}{Result: result}
	if err != nil {
		out.Error = err.Error()
	}
	return cmp.Or(writeJSON(in.stdout, out), err)
}

func timeoutFlag(timeout *time.Duration) *config.Flag {
	*timeout = check.DefaultTimeout
	return config.Duration(timeout, "timeout", time.Millisecond, "limit for each connection; a fetch gets twice that")
}

func (in *invocation) check(ctx context.Context) error {
	settings := config.New()
	var asJSON bool
	var timeout time.Duration
	origin, resolver, err := in.parseURL(append(lookupFlags(settings), timeoutFlag(&timeout), config.Switch(&asJSON, "json", "print JSON")), settings)
	if err != nil {
		return err
	}
	defer resolver.Close()
	prober := check.NewProber(resolver, settings.RootCAs, nil, timeout)
	defer prober.Close()
	report := prober.Check(ctx, origin)
	if asJSON {
		err = writeJSON(in.stdout, report)
	} else {
		explain.Report(in.stdout, report)
	}
	if err == nil && !report.OK {
		return errReported
	}
	return err
}
