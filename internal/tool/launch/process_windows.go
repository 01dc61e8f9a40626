package launch

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// A Supervisor stands in for a command, so that whoever started this process can treat it as the command.
type Supervisor struct{}

// NewSupervisor makes this process outlive Ctrl-C, which the console gives to the command too.
func NewSupervisor() *Supervisor {
	signal.Notify(make(chan os.Signal, 1), os.Interrupt, syscall.SIGTERM)
	return new(Supervisor)
}

// Run starts a command from [Command], and waits for it.
func (s *Supervisor) Run(cmd *exec.Cmd, start Starter) Exit {
	if err := start(cmd); err != nil {
		return NotStarted(cmd.Args[0], err)
	}
	return s.Wait(cmd.Process)
}

// Wait waits for a child process to end.
func (*Supervisor) Wait(child *os.Process) Exit {
	state, err := child.Wait()
	if err != nil {
		return Exit{Code: exitCannotRun, Err: fmt.Errorf("cannot wait for the command: %w", err)}
	}
	return Exit{Code: state.ExitCode()}
}

// Raise does nothing, since on Windows the exit code says it all.
func (Exit) Raise() {}
