package service

import (
	"context"
	"fmt"
	"path/filepath"
	"unicode/utf16"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	runKeyPath    = `Software\Microsoft\Windows\CurrentVersion\Run`
	runValue      = "svcbproxy"
	maxRunCommand = 260 // Windows skips a longer one in silence
)

// runKey starts the proxy from the user's Run key. A Windows service, or a scheduled task made with schtasks /sc onlogon,
// would need an administrator.
type runKey struct {
	windows host.Windows
	dir     folder
}

func (runKey) definition() string { return `HKEY_CURRENT_USER\` + runKeyPath + `\` + runValue }

func (r runKey) log() string { return filepath.Join(string(r.dir), "svcbproxy.log") }

func (runKey) check(context.Context) error { return nil }

// register names "service start", since Windows gives the program a console window for as long as it runs.
func (r runKey) register(_ context.Context, program string) error {
	command := `"` + program + `" service start` // no path can hold a quote
	if len(utf16.Encode([]rune(command))) > maxRunCommand {
		return fmt.Errorf("the path %s is too long for Windows to start at login; move the program", program)
	}
	return r.windows.SetValue(runKeyPath, runValue, &command)
}

func (r runKey) unregister(context.Context) error {
	return r.windows.SetValue(runKeyPath, runValue, nil)
}

func (r runKey) startsAtLogin(context.Context) bool {
	command, _ := r.windows.Value(runKeyPath, runValue)
	return command != nil
}

func (r runKey) start(_ context.Context, program string) error {
	log, err := openLog(r.log())
	if err != nil {
		return err
	}
	defer log.Close()
	return r.windows.StartDetached(log, program, "service", "run", string(r.dir))
}

// stop ends the process outright, since no signal reaches one that has no console.
func (r runKey) stop(context.Context) error {
	state := r.dir.readState()
	if !state.Running || state.PID == 0 {
		return nil
	}
	return r.windows.Terminate(state.PID)
}
