// Package hosttest stands in for Windows in tests.
package hosttest

import (
	"os"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

// Windows has a registry in memory, and leaves processes to the test.
type Windows struct {
	Registry      map[string]string // by KEY\NAME
	Announcements int
	OnStart       func(log *os.File, command []string) error
	OnTerminate   func(pid int) error
}

var _ host.Windows = (*Windows)(nil)

// Value implements host.Windows.
func (w *Windows) Value(key, name string) (*string, error) {
	value, exists := w.Registry[key+`\`+name]
	if !exists {
		return nil, nil
	}
	return &value, nil
}

// SetValue implements host.Windows.
func (w *Windows) SetValue(key, name string, value *string) error {
	if value == nil {
		delete(w.Registry, key+`\`+name)
	} else {
		w.Registry[key+`\`+name] = *value
	}
	return nil
}

// AnnounceProxyChange implements host.Windows.
func (w *Windows) AnnounceProxyChange() error {
	w.Announcements++
	return nil
}

// StartDetached implements host.Windows.
func (w *Windows) StartDetached(log *os.File, program string, args ...string) error {
	return w.OnStart(log, append([]string{program}, args...))
}

// Terminate implements host.Windows.
func (w *Windows) Terminate(pid int) error { return w.OnTerminate(pid) }
