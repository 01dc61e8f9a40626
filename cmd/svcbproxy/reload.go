package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
)

const (
	reloadTimeout = 75 * time.Second // above the limit for a list from a pipe, and below systemd's for the command
	reloadPoll    = 50 * time.Millisecond
)

func (a *app) reloadCommand() *cobra.Command {
	loader := config.NewLoader()
	var pid int
	cmd := &cobra.Command{
		Use:     "reload [flags]",
		Short:   "make a running proxy reload, and say what it has applied or why it has not",
		Example: "svcbproxy reload --config gateway.yaml",
		Args:    argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), reloadTimeout)
			defer cancel()
			return a.reload(ctx, loader, pid)
		},
	}
	addFlags(cmd, loader.Flags.Only("admin", "admin-token", "config")...)
	addFlags(cmd, &config.Flag{
		Name: "pid",
		Arg:  "PID",
		Help: "the proxy's process, which gets SIGHUP if its admin port is off or refuses the token",
		Set: func(value string) (err error) {
			pid, err = parsePID(value)
			return err
		},
	})
	return cmd
}

func parsePID(text string) (int, error) {
	pid, err := strconv.ParseInt(text, 10, 32)
	if err != nil || pid <= 0 { // to the system, those are groups of processes
		return 0, fmt.Errorf("%.40q is not a process id", text)
	}
	return int(pid), nil
}

// reload takes zero for no process id.
func (a *app) reload(ctx context.Context, loader *config.Loader, pid int) error {
	admin, token, err := loader.LoadAdmin(a.environ)
	switch {
	case err != nil && pid != 0: // the proxy meets the same fault, but then counts the failure and reopens its log
		return errors.Join(usagef("nothing was reloaded: %w", err), hangUp(pid))
	case err != nil:
		return usagef("nothing was reloaded: %w", err)
	case admin == "off" && pid == 0:
		return usagef("the admin port is off; send the proxy SIGHUP instead")
	case admin == "off":
		a.logWarning("the admin port is off, so only the proxy's stderr tells whether the reload worked")
		return hangUp(pid)
	}

	answer, err := askAdmin(ctx, http.MethodPost, admin, "/api/reload", token)
	refusal, isRefused := errors.AsType[*adminRefusal](err)
	switch {
	case err == nil:
		return a.printReloadReport(answer)
	case !isRefused && isDialFailure(err):
		return fmt.Errorf("nothing was reloaded: %w; give the admin address that the proxy was started with", err)
	case !isRefused:
		return fmt.Errorf("the result of the reload is not known: %w", err)
	case refusal.code == http.StatusConflict:
		return fmt.Errorf("reload failed, so the old configuration stays: %s", refusal.text)
	case pid != 0:
		a.logWarning("sending SIGHUP, since the admin port says: " + refusal.text)
		return a.reloadBySignal(ctx, pid, admin)
	case refusal.code == http.StatusUnauthorized:
		return errors.New("nothing was reloaded: this needs the admin-token that the proxy has now, even if the file has a new one")
	}
	return fmt.Errorf("nothing was reloaded: %s answers %w: %s", admin, refusal, refusal.text)
}

func isDialFailure(err error) bool {
	opErr, ok := errors.AsType[*net.OpError](err)
	return ok && opErr.Op == "dial"
}

func (a *app) printReloadReport(answer string) error {
	var result struct {
		Reloaded bool
		Report   []string
	}
	if err := json.Unmarshal([]byte(answer), &result); err != nil || !result.Reloaded {
		return errors.New("nothing was reloaded: what answers there is not the proxy's admin port")
	}
	fmt.Fprintln(a.stdout, "reloaded")
	for _, line := range result.Report {
		fmt.Fprintln(a.stdout, " ", textfile.Printable(line))
	}
	return nil
}

// reloadBySignal learns the result from the proxy's metrics, which need no token, since a signal has no answer.
func (a *app) reloadBySignal(ctx context.Context, pid int, admin string) error {
	before, err := countReloads(ctx, admin)
	if err != nil {
		return fmt.Errorf("nothing was reloaded: %w", err)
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
			fmt.Fprintln(a.stdout, "reloaded")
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
