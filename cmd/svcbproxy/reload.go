package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

const (
	reloadTimeout = 75 * time.Second // above the limit for a list from a pipe, and below systemd's for the command
	reloadPoll    = 50 * time.Millisecond
)

func (a *app) reloadCommand() *cobra.Command {
	loader := config.NewLoader()
	cmd := &cobra.Command{
		Use:     "reload PID [flags]",
		Short:   "make a running proxy reload, and fail if it keeps its old configuration",
		Example: "svcbproxy reload --config gateway.yaml $(pidof svcbproxy)",
		Args:    argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			pid, err := strconv.ParseInt(args[0], 10, 32)
			if err != nil || pid <= 0 { // to the system, those are groups of processes
				return usagef("%.40q is not a process id", args[0])
			}
			settings, err := loader.Load(a.environ) // its warnings are the proxy's to print
			if err != nil {
				return usageError{err}
			}
			return a.requestReload(cmd.Context(), int(pid), settings.Admin)
		},
	}
	addFlags(cmd, loader.Flags.Only("admin", "config")...)
	return cmd
}

// requestReload sends SIGHUP, and learns the result from the proxy's metrics, since a signal has no answer.
func (a *app) requestReload(ctx context.Context, pid int, admin string) error {
	if admin == "off" {
		a.logWarning("the admin port is off, so only the proxy's stderr tells whether the reload worked")
		return hangUp(pid)
	}
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()
	before, err := countReloads(ctx, admin)
	if err != nil {
		return fmt.Errorf("nothing was reloaded: %w (admin changes only with a restart)", err)
	}
	if err := hangUp(pid); err != nil {
		return err
	}
	for {
		after, err := countReloads(ctx, admin)
		switch {
		case err != nil:
			return fmt.Errorf("the result of the reload is not known: %w", err)
		case after.failed != before.failed:
			return errors.New("the reload failed, so the old configuration stays; the proxy's stderr says why")
		case after.applied != before.applied:
			fmt.Fprintln(a.stdout, "ok")
			return nil
		}
		time.Sleep(reloadPoll)
	}
}

func hangUp(pid int) error {
	process, err := os.FindProcess(pid)
	if err == nil {
		err = process.Signal(syscall.SIGHUP)
	}
	if err != nil {
		return fmt.Errorf("cannot signal process %d: %w", pid, err)
	}
	return nil
}

// reloadCounts are the values of the proxy's counters, as it prints them. One that has never counted is empty.
type reloadCounts struct{ applied, failed string }

func countReloads(ctx context.Context, admin string) (reloadCounts, error) {
	metrics, err := getFromAdmin(ctx, admin, "/metrics")
	count := func(result string) string {
		_, rest, _ := strings.Cut(metrics, "\nsvcbproxy_reloads_total{result=\""+result+"\"} ")
		value, _, _ := strings.Cut(rest, "\n")
		return value
	}
	return reloadCounts{applied: count("ok"), failed: count("error")}, err
}
