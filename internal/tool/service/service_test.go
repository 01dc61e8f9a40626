package service

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host/hosttest"
)

// The real systemd is tested in interop.

const (
	awkward = "a b\"c'd%h$HOME\\;<&>é\nf"
	// These flags make the fake proxy fail.
	portIsTaken = "--taken"
	crashes     = "--crash"
)

// A machine has a fake service manager, and a fake proxy whose listener is its first flag.
type machine struct {
	*Service
	t        *testing.T
	windows  *hosttest.Windows
	commands []string // that change something
	loaded   bool     // launchd knows the agent
	proxy    *Run
}

func newMachine(t *testing.T, goos string) *machine {
	m := &machine{t: t}
	m.windows = &hosttest.Windows{
		Registry: map[string]string{},
		OnStart:  func(_ *os.File, command []string) error { return m.startProxy(command) },
		OnTerminate: func(pid int) error {
			labtest.Equal(t, "the process to end", pid, os.Getpid())
			return m.killProxy()
		},
	}
	home := filepath.Join(t.TempDir(), awkward)
	var err error
	m.Service, err = New(&host.Host{OS: goos, UID: 501, Home: home, ConfigDir: home + "/config", Run: m.launchctl, Windows: m.windows})
	labtest.Check(t, err)
	return m
}

func (m *machine) launchctl(_ context.Context, program string, args ...string) (string, error) {
	if args[0] == "print" && args[1] != "gui/501" && !m.loaded {
		return "", errors.New("could not find service")
	}
	if strings.HasPrefix(args[0], "print") {
		return "", nil
	}
	m.commands = append(m.commands, program+" "+strings.Join(args, " "))
	switch args[0] {
	case "bootstrap":
		if m.loaded {
			return "", errors.New("input/output error")
		}
		m.loaded = true
		return "", m.startProxy(m.agentArguments(args[2]))
	case "bootout":
		m.loaded = false
		return "", m.killProxy()
	}
	return "", nil
}

func (m *machine) agentArguments(path string) []string {
	content, err := os.ReadFile(path)
	labtest.Check(m.t, err)
	var agent struct {
		Arguments []string `xml:"dict>array>string"`
	}
	labtest.Check(m.t, xml.Unmarshal(content, &agent))
	return agent.Arguments
}

func (m *machine) startProxy(command []string) error {
	run, err := Begin(m.t.Context(), command[len(command)-1])
	labtest.Check(m.t, err)
	spec, err := run.Spec()
	labtest.Check(m.t, err)
	labtest.Equal(m.t, "command", fmt.Sprintf("%q", command), fmt.Sprintf("%q", []string{spec.Program, "service", "run", string(m.dir)}))
	switch spec.Flags[0] {
	case portIsTaken:
		return run.End(errors.New("the port is taken"))
	case crashes:
		return run.lock.Close()
	}
	m.proxy = run
	return run.Listening(spec.Flags, "")
}

func (m *machine) killProxy() error {
	if m.proxy == nil {
		return nil
	}
	defer func() { m.proxy = nil }()
	return m.proxy.lock.Close()
}

func (m *machine) install(flag string) error {
	return m.Install(m.t.Context(), &Spec{Program: "/opt/" + awkward, Flags: []string{flag}})
}

func (m *machine) status() *Status {
	status, err := m.Status(m.t.Context())
	labtest.Check(m.t, err)
	return status
}

func (m *machine) expectListening(listener string) {
	m.t.Helper()
	status := m.status()
	if status == nil || !status.Listens() || !status.StartsAtLogin || !slices.Equal(status.Listeners, []string{listener}) {
		m.t.Fatalf("want a service that listens on %s, got %+v", listener, status)
	}
}

func (m *machine) expectNothing() {
	m.t.Helper()
	labtest.Equal(m.t, "status", m.status(), nil)
	labtest.Equal(m.t, "proxy", m.proxy, nil)
	labtest.Equal(m.t, "starts at login", m.manager.startsAtLogin(m.t.Context()), false)
}

func (m *machine) uninstall() (wasInstalled bool) {
	wasInstalled, err := m.Uninstall(m.t.Context())
	labtest.Check(m.t, err)
	return wasInstalled
}

func onMacAndWindows(t *testing.T, test func(*testing.T, *machine)) {
	for _, goos := range []string{"darwin", "windows"} {
		t.Run(goos, func(t *testing.T) { test(t, newMachine(t, goos)) })
	}
}

func TestInstallReplacesAndUninstallRemoves(t *testing.T) {
	onMacAndWindows(t, func(t *testing.T, m *machine) {
		labtest.Check(t, m.install("first"))
		m.expectListening("first")
		labtest.Check(t, m.install("second"))
		m.expectListening("second")
		for _, path := range []string{m.dir.specFile(), m.manager.log()} {
			info, err := os.Stat(path)
			labtest.Check(t, err)
			labtest.Equal(t, path, info.Mode(), 0o600)
		}
		labtest.Equal(t, "was installed", m.uninstall(), true)
		m.expectNothing()
		labtest.Equal(t, "was installed", m.uninstall(), false)
	})
}

func TestFailedInstallLeavesWhatWasThere(t *testing.T) {
	onMacAndWindows(t, func(t *testing.T, m *machine) {
		labtest.ErrorContains(t, m.install(portIsTaken), "the port is taken", "nothing is installed")
		m.expectNothing()
		labtest.Check(t, m.install("first"))
		labtest.ErrorContains(t, m.install(crashes), "ended as it started", m.manager.log(), "previous settings")
		m.expectListening("first")
	})
}

func TestDamagedSettingsCanBeReplacedAndRemoved(t *testing.T) {
	m := newMachine(t, "darwin")
	damage := func() { labtest.Check(t, host.WriteFile(m.dir.specFile(), []byte("{"))) }
	damage()
	_, err := m.Status(t.Context())
	labtest.ErrorContains(t, err, "service.json is damaged")
	labtest.Check(t, m.install("first"))
	damage()
	m.uninstall()
	m.expectNothing()
}

func TestLaunchdCommands(t *testing.T) {
	m := newMachine(t, "darwin")
	labtest.Check(t, m.install("first"))
	m.uninstall()
	labtest.Equal(t, "commands", strings.Join(m.commands, "\n"), `launchctl enable gui/501/io.github.svcbproxy
launchctl bootstrap gui/501 `+m.manager.definition()+`
launchctl bootout gui/501/io.github.svcbproxy`)
}

func TestWindowsLogin(t *testing.T) {
	m := newMachine(t, "windows")
	spec := &Spec{Program: `C:\Program Files\svcbproxy.exe`, Flags: []string{"first"}}
	labtest.Check(t, m.Install(t.Context(), spec))
	labtest.Equal(t, "Run", m.windows.Registry[runKeyPath+`\svcbproxy`], `"C:\Program Files\svcbproxy.exe" service start`)

	// A logout leaves the state file, whose process id must not be believed.
	labtest.Check(t, m.killProxy())
	labtest.Equal(t, "listens", m.status().Listens(), false)
	labtest.Check(t, m.Start(t.Context()))
	labtest.Check(t, m.Start(t.Context())) // a second session
	m.expectListening("first")

	labtest.Check(t, m.killProxy())
	m.windows.OnTerminate = func(int) error { return errors.New("that is another program's process") }
	m.uninstall()

	spec.Program = `C:\` + strings.Repeat("a", maxRunCommand)
	labtest.ErrorContains(t, m.Install(t.Context(), spec), "too long")
	m.expectNothing()
}

func TestExecStart(t *testing.T) {
	labtest.Equal(t, "plain", execStart("/a b/%h$X", awkward), `":/a b/%%h$X" "a b\"c'd%%h$HOME\\;<&>\xc3\xa9\x0af"`)
	labtest.Equal(t, "by a shell", execStart("/o'b", "run"), `":/bin/sh" "-c" "exec \"$0\" \"$@\"" "/o'b" "run"`)
}

func TestLastingPath(t *testing.T) {
	for _, built := range []string{"/tmp/go-build123/b001/exe/svcbproxy", "/cache/ab/" + strings.Repeat("ab", 32) + "-d/svcbproxy"} {
		_, err := lastingPath(built, built)
		labtest.ErrorContains(t, err, "go install")
	}

	bin, versioned := t.TempDir(), filepath.Join(t.TempDir(), "svcbproxy-1.0")
	labtest.Check(t, os.WriteFile(versioned, nil, 0o755))
	labtest.Check(t, os.Symlink(versioned, filepath.Join(bin, "svcbproxy")))
	labtest.Check(t, os.WriteFile(filepath.Join(bin, "other"), nil, 0o755))
	t.Setenv("PATH", bin)
	for calledAs, want := range map[string]string{"svcbproxy": filepath.Join(bin, "svcbproxy"), "other": versioned, "unknown": versioned} {
		path, err := lastingPath(versioned, calledAs)
		labtest.Check(t, err)
		labtest.Equal(t, calledAs, path, want)
	}
}

func TestEnterRepeatsTheVariablesOfTheInstallation(t *testing.T) {
	t.Setenv("SVCBPROXY_DENY", awkward)
	t.Setenv("SSL_CERT_FILE", "/corp.pem")
	spec := &Spec{Variables: CaptureVariables([]string{"SVCBPROXY_DENY", "UNSET_AT_INSTALL"})}
	for _, name := range []string{"SVCBPROXY_DENY", "SSL_CERT_FILE", "UNSET_AT_INSTALL", "SVCBPROXY_LISTEN"} {
		t.Setenv(name, "of the session")
	}
	ignored, err := spec.Enter()
	labtest.Check(t, err)
	labtest.Equal(t, "ignored", slices.Contains(ignored, "SVCBPROXY_LISTEN"), true)
	labtest.Equal(t, "values", os.ExpandEnv("$SVCBPROXY_DENY|$SSL_CERT_FILE|$UNSET_AT_INSTALL|$SVCBPROXY_LISTEN"), awkward+"|/corp.pem||")

	spec.WorkDir = filepath.Join(t.TempDir(), "gone")
	_, err = spec.Enter()
	labtest.ErrorContains(t, err, "relative paths", "gone")
}

func TestValidateNamesWhatJSONWouldChange(t *testing.T) {
	labtest.ErrorContains(t, (&Spec{Flags: []string{"--deny-file=\xff"}}).Validate(), "--deny-file", "UTF-8")
	labtest.ErrorContains(t, (&Spec{Variables: map[string]*string{"TOKEN": new("\xff")}}).Validate(), "TOKEN")
	labtest.ErrorContains(t, (&Spec{WorkDir: "/\xff"}).Validate(), `"/\xff"`)
}
