package main

import (
	"context"
	"errors"
	"io"
	"math"
	"os"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/learn"
)

func (a *app) policyLearnCommand() *cobra.Command {
	var minSiblings int
	cmd := &cobra.Command{
		Use:   "learn LOG... [flags]",
		Short: "write a configuration that allows what access logs show, ours or Squid's, and denies the rest",
		Example: `svcbproxy policy learn access.log > policy.yaml
svcbproxy policy learn --wildcard 5 /var/log/squid/access.log*
journalctl -u svcbproxy -o cat | svcbproxy policy learn -`,
		Args: argCount(1, math.MaxInt),
		ValidArgsFunction: func(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
			return nil, cobra.ShellCompDirectiveDefault
		},
		RunE: func(cmd *cobra.Command, logs []string) error {
			return a.policyLearn(cmd.Context(), learn.New(minSiblings, a.logWarning), logs)
		},
	}
	addFlags(cmd,
		config.Number(&minSiblings, "wildcard", "N", 0, "write *.DOMAIN in place of N or more hosts directly below it; 0 is never"),
	)
	return cmd
}

// policyLearn prints nothing unless it has read every log, since part of a policy would look like a whole one.
func (a *app) policyLearn(ctx context.Context, learner *learn.Learner, logs []string) error {
	for _, path := range logs {
		done := make(chan error, 1)
		go func() { done <- a.readLog(learner, path) }() // so that Ctrl-C stops a wait for a pipe
		select {
		case err := <-done:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return errReported
		}
	}
	if learner.Lines.NoneUnderstood() {
		return errors.New("no line is of an access log in the format json, text, squid or combined")
	}
	_, err := io.WriteString(a.stdout, learner.Config())
	a.logf("read %v", learner.Lines)
	return err
}

func (a *app) readLog(learner *learn.Learner, path string) error {
	if path == "-" {
		return learner.Read("stdin", a.stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return learner.Read(path, file)
}
