//go:build unix

package launch

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var (
	// A terminal, and the shell's fg, send these to the whole foreground process group, which the command shares with us.
	terminalSignals = []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTSTP, syscall.SIGCONT, syscall.SIGWINCH}
	relayedSignals  = slices.Concat(terminalSignals,
		[]os.Signal{syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM})

	// ignoredAtStart is what nohup, or a script's &, has switched off. It is read before any signal.Notify undoes that.
	ignoredAtStart = slices.DeleteFunc(slices.Clone(relayedSignals), func(sig os.Signal) bool { return !signal.Ignored(sig) })
)

// A Supervisor stands in for a command, so that whoever started this process can treat it as the command.
type Supervisor struct {
	signals chan os.Signal
	changes chan os.Signal // SIGCHLD
}

// NewSupervisor takes over this process's signals, for good. It keeps those that arrive before Wait for the command.
func NewSupervisor() *Supervisor {
	s := &Supervisor{signals: make(chan os.Signal, 2*len(relayedSignals)), changes: make(chan os.Signal, 1)}
	for _, sig := range relayedSignals {
		if slices.Contains(ignoredAtStart, sig) {
			signal.Ignore(sig) // the command inherits that
		} else {
			signal.Notify(s.signals, sig)
		}
	}
	signal.Notify(s.changes, syscall.SIGCHLD)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // we outlive a reader of stderr; the command would inherit Ignore
	return s
}

// Run starts a command from [Command], and waits for it.
func (s *Supervisor) Run(cmd *exec.Cmd, start Starter) Exit {
	runtime.LockOSThread() // the signal of dieWithParent comes when the thread that started the command ends
	defer runtime.UnlockOSThread()

	dieWithParent(cmd)
	err := start(cmd)
	if errors.Is(err, syscall.ENOEXEC) { // a script without #!, which execvp gives to the shell
		return s.Run(Command(slices.Concat([]string{"/bin/sh", cmd.Path}, cmd.Args[1:]), cmd.Env), start)
	}
	if err != nil {
		return NotStarted(cmd.Args[0], err)
	}
	return s.Wait(cmd.Process)
}

// Wait passes signals on to a child process until it ends, and then reaps it.
func (s *Supervisor) Wait(child *os.Process) Exit {
	defer child.Release() //nolint:errcheck // It cannot fail here.
	for {
		var status syscall.WaitStatus
		changed, err := syscall.Wait4(child.Pid, &status, syscall.WNOHANG|syscall.WUNTRACED, nil)
		switch {
		case err != nil:
			return Exit{Code: exitCannotRun, Err: fmt.Errorf("cannot wait for the command: %w", err)}
		case changed == 0:
			s.relayUntilChange(child)
		case status.Signaled():
			return Exit{Code: exitSignalBase + int(status.Signal()), Signal: status.Signal()}
		case status.Exited():
			return Exit{Code: status.ExitStatus()}
		default:
			stopWithCommand()
		}
	}
}

func (s *Supervisor) relayUntilChange(child *os.Process) {
	for {
		select {
		case <-s.changes:
			return
		case sig := <-s.signals:
			_, inForeground := terminalState()
			hasItAlready := inForeground && slices.Contains(terminalSignals, sig)
			if !hasItAlready {
				_ = child.Signal(sig) // it fails if the child has just ended, or has become another user
			}
		}
	}
}

// stopWithCommand suspends this process, which is the one that the shell watches. Without a terminal there is no such
// shell, and whoever stopped the command would continue only the command.
func stopWithCommand() {
	hasTerminal, _ := terminalState()
	if hasTerminal {
		_ = syscall.Kill(os.Getpid(), syscall.SIGSTOP)
	}
}

// terminalState reports whether this process has a controlling terminal, and whether its group is in the foreground there.
func terminalState() (hasTerminal, inForeground bool) {
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, false
	}
	defer unix.Close(tty)
	foreground, err := unix.IoctlGetInt(tty, unix.TIOCGPGRP)
	return true, err == nil && foreground == syscall.Getpgrp()
}

// Raise ends this process by the signal that killed the command, since a shell leaves a loop only if its child died of
// Ctrl-C. It returns if there was none, or if Go's runtime would ignore that signal or print a stack trace for it.
func (e Exit) Raise() {
	endsQuietly := slices.Contains([]syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGKILL}, e.Signal)
	if !endsQuietly || slices.Contains(ignoredAtStart, os.Signal(e.Signal)) {
		return
	}
	signal.Reset(e.Signal)
	_ = syscall.Kill(os.Getpid(), e.Signal)
	time.Sleep(time.Second) // another thread may be the one that takes it
}
