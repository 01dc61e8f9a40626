// Package launch runs a command behind a proxy. It has the variables that send common tools to the proxy, the roots that
// make them trust it, the command's process, and the summary of what the command was denied.
package launch

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
)

// The exit codes of a shell.
const (
	exitCannotRun  = 126
	exitNotFound   = 127
	exitSignalBase = 128
)

// An Exit is how a command ended, or why it never began.
type Exit struct {
	Code   int            // as a shell would give it
	Signal syscall.Signal // that killed the command, or zero
	Err    error          // why the command could not be run, or nil
}

// A Starter starts a command, as its own Start method does.
type Starter func(*exec.Cmd) error

// Command returns the command that args name, with this process's standard files and the given environment.
func Command(args, environ []string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...) //nolint:noctx // Only its own end, or a signal, ends the command.
	if errors.Is(cmd.Err, exec.ErrDot) {
		cmd.Err = nil // the user's PATH asks for it, and their shell would run it
	}
	cmd.Env = environ
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	return cmd
}

// NotStarted returns the Exit of a command that failed to start with err.
func NotStarted(name string, err error) Exit {
	if errors.Is(err, exec.ErrNotFound) || name == "" {
		return Exit{Code: exitNotFound, Err: fmt.Errorf("%s: command not found", name)}
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	exit := Exit{Code: exitCannotRun, Err: fmt.Errorf("%s: %w", name, err)}
	if errors.Is(err, fs.ErrNotExist) {
		exit.Code = exitNotFound
	}
	return exit
}
