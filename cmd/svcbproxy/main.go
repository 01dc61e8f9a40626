// Command svcbproxy is a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460).
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/confine"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// Exit codes.
const (
	exitOK     = 0
	exitFailed = 1 // a failed job or check
	exitUsage  = 2 // bad usage or configuration
)

func main() {
	confine.Main()
	os.Exit(run(os.Args[1:]))
}

// run runs one command line, and returns the exit code.
func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once

	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, environ: os.Environ()}
	// quic-go would warn of small UDP buffers in the middle of our output; docs/performance.md covers them.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")

	root := a.rootCommand()
	root.SetArgs(normalizeArgs(root, args))
	err := root.ExecuteContext(ctx)
	if err == nil {
		return exitOK
	}
	if exit, ok := errors.AsType[commandExit](err); ok {
		exit.Raise()
		return exit.Code
	}
	if errors.Is(err, errReported) {
		return exitFailed
	}

	a.logf("%v", err)
	_, isUsage := errors.AsType[usageError](err)
	_, isConfig := errors.AsType[*proxy.ConfigError](err)
	if isUsage || isConfig {
		return exitUsage
	}
	return exitFailed
}

// errReported is a failure that the command's output has already explained.
var errReported = errors.New("failed")

// A usageError is bad usage or configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// An app is what the commands use of the process. Results go to stdout, and diagnostics to stderr.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	environ        []string
}

// logf prints one line to stderr.
func (a *app) logf(format string, args ...any) {
	fmt.Fprintln(a.stderr, "svcbproxy:", textfile.Printable(fmt.Sprintf(format, args...)))
}

func (a *app) logWarnings(warnings []string) {
	for _, warning := range warnings {
		a.logWarning(warning)
	}
}

func (a *app) logWarning(warning string) { a.logf("warning: %s", warning) }

// loadSettings combines the loader's flags with the environment and the configuration file, and prints any warnings.
func (a *app) loadSettings(loader *config.Loader) (*config.Settings, error) {
	settings, err := loader.Load(a.environ)
	if err != nil {
		return nil, usageError{err}
	}
	a.adopt(settings)
	return settings, nil
}

// adopt connects newly loaded settings to the process's output, and prints their warnings.
func (a *app) adopt(settings *config.Settings) {
	settings.Stdout = a.stdout
	settings.OnWarning = a.logWarning // for the files that the proxy reads itself
	a.logWarnings(settings.Warnings)
}
