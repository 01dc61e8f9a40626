package desktop

import (
	"context"
	"errors"
	"os/exec"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	kdeModeKey = "ProxyType"
	kdeURLKey  = "Proxy Config Script"
	kdePACMode = "2"
	kdeUnset   = "svcbproxy: not set" // the default that tells a missing key from an empty one
)

// kconfig uses KDE's own programs, which know the file's escapes and its lock.
type kconfig struct{ host *host.Host }

func (kconfig) using(pacURL string) setting { return setting{Mode: new(kdePACMode), URL: &pacURL} }

func (k kconfig) read(ctx context.Context) (map[string]setting, error) {
	mode, err := k.get(ctx, kdeModeKey)
	if err != nil {
		return nil, err
	}
	url, err := k.get(ctx, kdeURLKey)
	if err != nil {
		return nil, err
	}
	return map[string]setting{allNetworks: {Mode: mode, URL: url}}, nil
}

func (k kconfig) write(ctx context.Context, _ string, s setting) error {
	if err := k.set(ctx, kdeURLKey, s.URL); err != nil {
		return err
	}
	if err := k.set(ctx, kdeModeKey, s.Mode); err != nil {
		return err
	}
	// Without this signal, KDE's running programs see the change only when they start again. That is no failure.
	_, _ = k.host.Run(ctx, "dbus-send", "--type=signal", "/KIO/Scheduler", "org.kde.KIO.Scheduler.reparseSlaveConfiguration", "string:")
	return nil
}

func (k kconfig) get(ctx context.Context, key string) (*string, error) {
	output, err := k.run(ctx, "kreadconfig", key, "--default", kdeUnset)
	value := strings.TrimSuffix(output, "\n")
	if err != nil || value == kdeUnset {
		return nil, err
	}
	return &value, nil
}

func (k kconfig) set(ctx context.Context, key string, value *string) error {
	args := []string{"--delete"}
	if value != nil {
		args = []string{"--", *value}
	}
	_, err := k.run(ctx, "kwriteconfig", key, args...)
	return err
}

// run runs Plasma 6's form of a program, or else Plasma 5's.
func (k kconfig) run(ctx context.Context, program, key string, args ...string) (string, error) {
	args = slices.Concat([]string{"--file", "kioslaverc", "--group", "Proxy Settings", "--key", key}, args)
	output, err := k.host.Run(ctx, program+"6", args...)
	if errors.Is(err, exec.ErrNotFound) {
		return k.host.Run(ctx, program+"5", args...)
	}
	return output, err
}
