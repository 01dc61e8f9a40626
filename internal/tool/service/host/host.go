// Package host is all that the login service uses of the operating system, apart from files. A test replaces it, so
// that the steps for macOS and Windows also run on Linux.
package host

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"
)

// commandTimeout leaves time for the password dialog that macOS may show.
const commandTimeout = 2 * time.Minute

// A Host is one user's account on a machine.
type Host struct {
	OS        string // as runtime.GOOS
	UID       int
	Home      string
	ConfigDir string
	Getenv    func(name string) string

	// Run runs a program without a shell, and returns its stdout, also if it fails.
	Run func(ctx context.Context, program string, args ...string) (string, error)

	Windows Windows // nil elsewhere
}

// Windows is what only Windows has. Its keys are those below HKEY_CURRENT_USER, which need no administrator.
type Windows interface {
	// Value returns a string from the registry, or nil if there is none.
	Value(key, name string) (*string, error)
	// SetValue writes a string to the registry. A nil value deletes it.
	SetValue(key, name string, value *string) error
	// AnnounceProxyChange makes running programs read the Internet Settings again.
	AnnounceProxyChange() error
	// StartDetached starts a program that has no console, and outlives this one.
	StartDetached(log *os.File, program string, args ...string) error
	// Terminate ends a process.
	Terminate(pid int) error
}

// Current returns the account that runs this program.
func Current() (*Host, error) {
	home, err := os.UserHomeDir()
	if err != nil {
		return nil, err
	}
	configDir, err := os.UserConfigDir()
	if err != nil {
		return nil, err
	}
	return &Host{
		OS: runtime.GOOS, UID: os.Getuid(), Home: home, ConfigDir: configDir,
		Getenv: os.Getenv, Run: run, Windows: windowsAPI,
	}, nil
}

func run(ctx context.Context, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.WaitDelay = time.Second // a daemon that the program starts may keep the pipes open
	err := cmd.Run()
	if err == nil {
		return stdout.String(), nil
	}
	complaint := strings.Join(strings.Fields(cmp.Or(stderr.String(), stdout.String())), " ")
	if complaint == "" {
		return stdout.String(), fmt.Errorf("%s: %w", program, err)
	}
	return stdout.String(), fmt.Errorf("%s: %.500s (%w)", program, complaint, err)
}
