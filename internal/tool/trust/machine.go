package trust

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// cleanUpTime is how long an interrupted program has to end by itself.
const cleanUpTime = 10 * time.Second

// A Machine is this computer, as one user sees it.
type Machine struct {
	// Report gets each result as soon as it is known.
	Report func(Result)
	// OnElevate is told of each command before sudo runs it, and so before sudo asks for a password.
	OnElevate func(command []string)

	os     string // as in GOOS
	root   string // where the system's folders start: "/", except in tests
	home   string
	isRoot bool      // programs can be started as root without sudo
	caller *sudoUser // nil unless sudo started this process
}

// ThisMachine returns the machine of the user who runs the command. Under sudo that is the user who called sudo: from then
// on the process has that user's rights and home, so it has to be called before any file is read or made.
func ThisMachine() (*Machine, error) {
	m := &Machine{os: runtime.GOOS, root: "/", isRoot: os.Geteuid() == 0}
	var err error
	m.caller, err = becomeSudoUser()
	if err != nil {
		return nil, err
	}
	m.home, err = os.UserHomeDir()
	return m, err
}

func (m *Machine) inRoot(path string) string { return filepath.Join(m.root, path) }
func (m *Machine) inHome(path string) string { return filepath.Join(m.home, path) }

// inXDG returns a path below the folder that the variable names, or else below its default in the home folder.
func (m *Machine) inXDG(variable, fallback, path string) string {
	return filepath.Join(cmp.Or(os.Getenv(variable), m.inHome(fallback)), path)
}

// findProgram also looks where a system keeps its administrator's tools, which a user's PATH may lack.
func (m *Machine) findProgram(name string) (path string, found bool) {
	for _, candidate := range []string{name, m.inRoot("usr/sbin/" + name), m.inRoot("sbin/" + name)} {
		path, err := exec.LookPath(candidate)
		if err == nil {
			return path, true
		}
	}
	return "", false
}

// run runs a program as the user, and returns all that it printed.
func (m *Machine) run(ctx context.Context, command ...string) (string, error) {
	return m.execute(ctx, command, false)
}

// runAsRoot is run for a store that belongs to the whole machine.
func (m *Machine) runAsRoot(ctx context.Context, command ...string) error {
	if m.isRoot {
		_, err := m.execute(ctx, command, true)
		return err
	}
	for _, name := range []string{"sudo", "doas"} {
		elevator, found := m.findProgram(name)
		if found {
			return m.runThrough(ctx, elevator, command)
		}
	}
	return errors.New("only root may change it, and there is no sudo. Install sudo, or choose the other stores with --store")
}

func (m *Machine) runThrough(ctx context.Context, elevator string, command []string) error {
	name := filepath.Base(elevator)
	m.OnElevate(append([]string{name}, command...))
	output, err := m.run(ctx, append([]string{elevator}, command...)...)
	wasRefused := strings.Contains(output, name)
	if err != nil && wasRefused {
		return fmt.Errorf("it takes root's rights, so run this in a terminal, as a user who may use %s (%w)", name, err)
	}
	return err
}

func (m *Machine) execute(ctx context.Context, command []string, asRoot bool) (string, error) {
	var output bytes.Buffer
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Stdout, cmd.Stderr = &output, &output // sudo and certutil ask for passwords on the terminal itself
	// A kill would leave a store half written, and the terminal without echo if the program was asking for a password.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = cleanUpTime
	if err := m.caller.start(cmd, asRoot); err != nil {
		return "", err
	}
	err := cmd.Wait()
	leftChildRunning := errors.Is(err, exec.ErrWaitDelay) // it succeeded all the same
	if err != nil && !leftChildRunning {
		said := strings.Join(strings.Fields(output.String()), " ")
		return output.String(), fmt.Errorf("%s failed with %w: %.400s", filepath.Base(command[0]), err, cmp.Or(said, "it gave no reason"))
	}
	return output.String(), nil
}

// answersYes runs a program whose exit code is the answer to a question.
func (m *Machine) answersYes(ctx context.Context, command ...string) (bool, error) {
	_, err := m.run(ctx, command...)
	exit, hasRun := errors.AsType[*exec.ExitError](err)
	if hasRun && exit.Exited() {
		return false, nil
	}
	return err == nil, err
}
