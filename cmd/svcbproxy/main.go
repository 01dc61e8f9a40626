// Command svcbproxy is a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460).
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// Exit codes.
const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	// quic-go would warn of small UDP buffers in the middle of our output; docs/performance.md covers them.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	os.Exit(run(os.Args[1:]))
}

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once

	in := &invocation{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, environ: os.Environ()}
	err := in.dispatch(ctx, args)
	_, isUsage := errors.AsType[usageError](err)
	_, isConfig := errors.AsType[*proxy.ConfigError](err)
	switch {
	case err == nil, errors.Is(err, config.ErrHelp):
		return 0
	case errors.Is(err, errReported):
		return exitFailed
	}
	if in.warn("%v", err); isUsage || isConfig {
		return exitUsage
	}
	return exitFailed
}

// A usageError is bad usage or configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// errReported is a failure that the command's output has already explained.
var errReported = errors.New("failed")

// An invocation is one run of one command.
type invocation struct {
	command
	args           []string
	environ        []string
	stdin          io.Reader
	stdout, stderr io.Writer
}

func (in *invocation) dispatch(ctx context.Context, args []string) error {
	all := commands()
	switch {
	case len(args) > 1 && args[0] == "help":
		args = append(slices.Clone(args[1:]), "--help")
	case len(args) == 1 && slices.Contains([]string{"help", "-h", "--help"}, args[0]):
		writeOverview(in.stdout, all)
		return nil
	case len(args) == 1 && args[0] == "--version":
		args = []string{"version"}
	case len(args) == 0 || strings.HasPrefix(args[0], "-"):
		args = slices.Insert(args, 0, "serve")
	}
	var names []string
	for _, c := range all {
		words := strings.Fields(c.name)
		if len(args) >= len(words) && slices.Equal(args[:len(words)], words) {
			in.command, in.args = c, args[len(words):]
			return c.run(in, ctx)
		}
		if names = append(names, c.name); words[0] == args[0] {
			return usagef("did you mean svcbproxy %s?", c.name)
		}
	}
	return usagef("unknown command %q%s (svcbproxy help lists them)", args[0], config.Suggest(args[0], names, ""))
}

// parse reads the command's flags, and returns between least and most operands. If settings is not nil, it is then
// completed from the environment and the configuration file.
func (in *invocation) parse(flags config.Flags, settings *config.Settings, least, most int) ([]string, error) {
	operands, given, err := flags.Parse(in.args)
	switch {
	case errors.Is(err, config.ErrHelp):
		in.writeHelp(in.stdout, flags)
		return nil, err
	case err != nil:
		return nil, usageError{err}
	case len(operands) > 0 && in.name == "serve":
		return nil, usagef("%.40q is no flag: a command comes first, a file is given with --config, and a switch takes its value after =", operands[0])
	case len(operands) < least || len(operands) > most:
		return nil, usagef("usage: svcbproxy %s %s", in.name, in.usage)
	case settings != nil:
		if err := settings.Complete(given, in.environ); err != nil {
			return nil, usageError{err}
		}
		in.warnAll(settings.Warnings)
	}
	return operands, nil
}

func (in *invocation) warn(format string, args ...any) {
	fmt.Fprintln(in.stderr, "svcbproxy:", textfile.Printable(fmt.Sprintf(format, args...)))
}

func (in *invocation) warnAll(warnings []string) {
	for _, warning := range warnings {
		in.warn("warning: %s", warning)
	}
}
