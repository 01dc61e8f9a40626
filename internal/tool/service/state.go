package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

// A folder is the folder that the commands share with the running proxy.
type folder string

func (d folder) specFile() string    { return filepath.Join(string(d), "service.json") }
func (d folder) desktopFile() string { return filepath.Join(string(d), "desktop.json") }
func (d folder) stateFile() string   { return filepath.Join(string(d), "state.json") }
func (d folder) lockFile() string    { return filepath.Join(string(d), "lock") }

func (d folder) readSpec() (*Spec, error) { return host.ReadJSON[Spec](d.specFile()) }

// State is what the newest run of the proxy has said of itself.
type State struct {
	Running   bool     `json:"-"`
	PID       int      `json:"pid"`
	Listeners []string `json:"listeners"` // as in "127.0.0.1:3128 (HTTP and SOCKS)"
	Admin     string   `json:"admin"`     // the live page's URL, if there is one
	Error     string   `json:"error"`     // why it ended

	// Why the newest reload failed, of everything and of the records alone.
	ReloadError  string `json:"reload_error,omitempty"`
	RecordsError string `json:"records_error,omitempty"`
}

// Listens reports whether the proxy is up.
func (s State) Listens() bool { return s.Running && len(s.Listeners) > 0 }

// readState reads the file on both sides of the lock's test. A run that begins or ends meanwhile would otherwise look
// like one that has ended without a reason.
func (d folder) readState() State {
	for {
		before := d.readStateFile()
		running := d.isRunning()
		state := d.readStateFile()
		if state.PID == before.PID {
			state.Running = running && state.Error == ""
			return state
		}
	}
}

func (d folder) readStateFile() State {
	state, _ := host.ReadJSON[State](d.stateFile())
	if state == nil {
		return State{}
	}
	return *state
}

// isRunning tests the lock that a run holds. Unlike a process id, a lock cannot outlast its process.
func (d folder) isRunning() bool {
	file, err := os.Open(d.lockFile())
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(tryLock(file, sharedLock), errLocked)
}

var errLocked = errors.New("the service is running already")

// A Run is the service's side of the folder.
type Run struct {
	dir  folder
	lock *os.File

	mu    sync.Mutex
	state State
}

// Begin marks this process as the running service, until End.
func Begin(ctx context.Context, dir string) (*Run, error) {
	dir, err := filepath.Abs(dir) // the run may change its working directory
	if err != nil {
		return nil, err
	}
	d := folder(dir)
	file, err := os.OpenFile(d.lockFile(), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// isRunning holds the lock for a moment.
	_ = poll(ctx, 2*time.Second, func() bool {
		err = tryLock(file, exclusiveLock)
		return !errors.Is(err, errLocked)
	})
	r := &Run{dir: d, lock: file}
	if err == nil {
		err = r.update(func(s *State) { s.PID = os.Getpid() })
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return r, nil
}

// Spec returns what is to be run.
func (r *Run) Spec() (*Spec, error) {
	spec, err := r.dir.readSpec()
	if spec == nil && err == nil {
		return nil, fmt.Errorf("%s is gone; install the service again", r.dir.specFile())
	}
	return spec, err
}

// Listening records that the proxy is up.
func (r *Run) Listening(listeners []string, admin string) error {
	return r.update(func(s *State) { s.Listeners, s.Admin = listeners, admin })
}

// Reloaded records how a reload has ended. Records that apply say nothing about the rest.
func (r *Run) Reloaded(recordsOnly bool, failure error) error {
	reason := ""
	if failure != nil {
		reason = failure.Error()
	}
	return r.update(func(s *State) {
		switch {
		case recordsOnly:
			s.RecordsError = reason
		case failure != nil:
			s.ReloadError = reason
		default:
			s.ReloadError, s.RecordsError = "", ""
		}
	})
}

// End records the failure that ends the run, if there is one.
func (r *Run) End(failure error) error {
	defer r.lock.Close()
	return r.update(func(s *State) {
		s.Listeners, s.Admin = nil, ""
		if failure != nil {
			s.Error = failure.Error()
		}
	})
}

func (r *Run) update(change func(*State)) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.state)
	// Windows does not replace a file while another process reads it.
	_ = poll(context.Background(), time.Second, func() bool {
		err = host.WriteJSON(r.dir.stateFile(), r.state)
		return err == nil
	})
	return err
}
