// Package service starts the proxy at login, as the user.
//
// The system's service manager is told only to run "svcbproxy service run DIR". The flags and variables are in a file
// in DIR that only the user can read. So they pass through no manager's quoting, and show in no list of processes.
package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/desktop"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	startTimeout = 90 * time.Second // long lists take a while to load
	stopTimeout  = 15 * time.Second
	pollInterval = 25 * time.Millisecond
)

// A manager is the part of the system that starts programs at login.
type manager interface {
	// check reports why the manager cannot be used.
	check(ctx context.Context) error
	// register makes the program start at login.
	register(ctx context.Context, program string) error
	// unregister undoes register. It succeeds if there is nothing to undo.
	unregister(ctx context.Context) error
	startsAtLogin(ctx context.Context) bool
	start(ctx context.Context, program string) error
	// stop succeeds if nothing runs. It need not wait for the process to end.
	stop(ctx context.Context) error

	// definition says where register writes, and log where the proxy's output is.
	definition() string
	log() string
}

// A Service is one user's login service, whether or not it is installed.
type Service struct {
	Desktop desktop.Proxy

	dir     folder
	manager manager
}

// New returns the service of an account.
func New(h *host.Host) (*Service, error) {
	dir := folder(filepath.Join(h.ConfigDir, "svcbproxy", "service"))
	s := &Service{dir: dir, Desktop: desktop.Proxy{Host: h, RecordFile: dir.desktopFile()}}
	switch h.OS {
	case "linux":
		s.manager = systemd{h, dir}
	case "darwin":
		s.manager = launchd{h, dir}
	case "windows":
		s.manager = runKey{h.Windows, dir}
	default:
		return nil, fmt.Errorf("there is a login service for Linux, macOS and Windows, but none for %s", h.OS)
	}
	return s, nil
}

// Install replaces the service, and returns once the proxy listens. If it fails, it leaves what was there before: the
// previous service, or none.
func (s *Service) Install(ctx context.Context, spec *Spec) error {
	if err := s.manager.check(ctx); err != nil {
		return err
	}
	previous, _ := s.dir.readSpec() // a damaged file is as good as none, and installing is how to mend it
	wasRunning := s.dir.isRunning()
	err := s.deploy(ctx, spec)
	if err == nil {
		err = s.launch(ctx, spec)
	}
	if err == nil {
		return nil
	}

	ctx = context.WithoutCancel(ctx) // also after Ctrl-C
	outcome, undoErr := s.rollBack(ctx, previous, wasRunning)
	if undoErr != nil {
		return fmt.Errorf("%w; going back to the earlier state failed too: %w", err, undoErr)
	}
	return fmt.Errorf("%w; %s", err, outcome)
}

func (s *Service) rollBack(ctx context.Context, previous *Spec, wasRunning bool) (outcome string, err error) {
	if previous == nil {
		return "nothing is installed", s.remove(ctx)
	}
	err = s.deploy(ctx, previous)
	if err == nil && wasRunning {
		err = s.launch(ctx, previous)
	}
	return "the service keeps its previous settings", err
}

// deploy stops the proxy, and makes spec the one to start.
func (s *Service) deploy(ctx context.Context, spec *Spec) error {
	if err := s.stop(ctx); err != nil {
		return err
	}
	if err := host.WriteJSON(s.dir.specFile(), spec); err != nil {
		return err
	}
	return s.manager.register(ctx, spec.Program)
}

func (s *Service) stop(ctx context.Context) error {
	if err := s.manager.stop(ctx); err != nil {
		return err
	}
	err := poll(ctx, stopTimeout, func() bool { return !s.dir.isRunning() })
	if err != nil {
		return fmt.Errorf("the running proxy did not stop: %w", err)
	}
	return host.Remove(s.dir.stateFile())
}

// launch takes the proxy's own word that it listens. A connection to its port could be another program's.
func (s *Service) launch(ctx context.Context, spec *Spec) error {
	if err := s.manager.start(ctx, spec.Program); err != nil {
		return err
	}
	var state State
	err := poll(ctx, startTimeout, func() bool {
		state = s.dir.readState()
		hasEnded := state.PID != 0 && !state.Running
		return hasEnded || state.Listens()
	})
	switch {
	case err != nil:
		return fmt.Errorf("the proxy did not start: %w (its log: %s)", err, s.manager.log())
	case state.Error != "":
		return fmt.Errorf("the proxy did not start: %s", state.Error)
	case !state.Running:
		return fmt.Errorf("the proxy ended as it started (its log: %s)", s.manager.log())
	}
	return nil
}

// Start starts the installed service, unless it is running. It does not wait for the proxy.
func (s *Service) Start(ctx context.Context) error {
	spec, err := s.dir.readSpec()
	switch {
	case err != nil:
		return err
	case spec == nil:
		return errors.New("the service is not installed")
	case s.dir.isRunning():
		return nil
	}
	// Its process id may be another program's by now.
	if err := host.Remove(s.dir.stateFile()); err != nil {
		return err
	}
	return s.manager.start(ctx, spec.Program)
}

// Uninstall stops and removes the service, and reports whether there was one. It leaves the desktop's setting to the caller.
func (s *Service) Uninstall(ctx context.Context) (wasInstalled bool, err error) {
	_, err = os.Stat(s.dir.specFile())
	if errors.Is(err, os.ErrNotExist) && !s.manager.startsAtLogin(ctx) {
		_ = os.Remove(string(s.dir)) // if the desktop's record was all that it held
		return false, nil
	}
	if err := s.manager.check(ctx); err != nil {
		return true, err
	}
	return true, s.remove(ctx)
}

func (s *Service) remove(ctx context.Context) error {
	if err := s.stop(ctx); err != nil {
		return err
	}
	if err := s.manager.unregister(ctx); err != nil {
		return err
	}
	err := errors.Join(host.Remove(s.dir.specFile()), host.Remove(s.dir.lockFile()))
	// These stay if they hold more: a log, the desktop's record, the CA.
	_ = os.Remove(string(s.dir))
	_ = os.Remove(filepath.Dir(string(s.dir)))
	return err
}

// Status describes an installed service.
type Status struct {
	State
	Spec          *Spec
	StartsAtLogin bool
	ManagerError  error // why StartsAtLogin is not known
	SpecFile      string
	Definition    string // the unit, the agent or the registry value
	Log           string // a file, or the command that shows the log
}

// Status returns nil if the service is not installed.
func (s *Service) Status(ctx context.Context) (*Status, error) {
	spec, err := s.dir.readSpec()
	if spec == nil {
		return nil, err
	}
	return &Status{
		State:         s.dir.readState(),
		Spec:          spec,
		StartsAtLogin: s.manager.startsAtLogin(ctx),
		ManagerError:  s.manager.check(ctx),
		SpecFile:      s.dir.specFile(),
		Definition:    s.manager.definition(),
		Log:           s.manager.log(),
	}, nil
}

// poll waits until done returns true.
func poll(ctx context.Context, limit time.Duration, done func() bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("%v have passed", limit))
	defer cancel()
	for !done() {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
	return nil
}
