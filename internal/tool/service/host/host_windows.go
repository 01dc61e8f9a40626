package host

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/registry"
)

var windowsAPI Windows = win32{}

type win32 struct{}

func (win32) Value(key, name string) (*string, error) {
	opened, err := registry.OpenKey(registry.CURRENT_USER, key, registry.QUERY_VALUE)
	if err != nil {
		return nil, unlessMissing(err)
	}
	defer opened.Close()
	value, _, err := opened.GetStringValue(name)
	if err != nil {
		return nil, unlessMissing(err)
	}
	return &value, nil
}

func (win32) SetValue(key, name string, value *string) error {
	opened, _, err := registry.CreateKey(registry.CURRENT_USER, key, registry.SET_VALUE)
	if err != nil {
		return err
	}
	defer opened.Close()
	if value == nil {
		return unlessMissing(opened.DeleteValue(name))
	}
	return opened.SetStringValue(name, *value)
}

func unlessMissing(err error) error {
	if errors.Is(err, registry.ErrNotExist) {
		return nil
	}
	return err
}

func (win32) AnnounceProxyChange() error {
	const optionSettingsChanged, optionRefresh = 39, 37
	setOption := windows.NewLazySystemDLL("wininet.dll").NewProc("InternetSetOptionW")
	if err := setOption.Find(); err != nil {
		return err
	}
	for _, option := range []uintptr{optionSettingsChanged, optionRefresh} {
		succeeded, _, err := setOption.Call(0, option, 0, 0)
		if succeeded == 0 {
			return fmt.Errorf("InternetSetOption: %w", err)
		}
	}
	return nil
}

func (win32) StartDetached(log *os.File, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir = filepath.Dir(log.Name()) // Windows cannot delete a folder that a process is in
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.DETACHED_PROCESS | windows.CREATE_NEW_PROCESS_GROUP}
	if err := cmd.Start(); err != nil {
		return err
	}
	return cmd.Process.Release()
}

func (win32) Terminate(pid int) error {
	process, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	return errors.Join(process.Kill(), process.Release())
}
