package interop

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// systemdFiles make a machine with a journal, an echo server on port 7000, and a user whose login is user@1000.service.
// It has none of Debian's system units, which would set up hardware and the kernel.
var systemdFiles = map[string]string{
	"etc/passwd":     "root:x:0:0::/root:/bin/sh\ndev:x:1000:1000::/home/dev:/bin/sh\nsvcbproxy:x:999:999::/:/bin/sh\n",
	"etc/group":      "root:x:0:\ndev:x:1000:\nsvcbproxy:x:999:\n",
	"etc/machine-id": "0123456789abcdef0123456789abcdef\n",
	"etc/os-release": "ID=debian\n",
	"etc/hosts":      "127.0.0.1 localhost\n",
	"var/log/.keep":  "",
	"var/tmp/.keep":  "",

	"etc/systemd/system/default.target": "[Unit]\nWants=systemd-journald.service echo.socket\nAfter=systemd-journald.service echo.socket\n",
	"etc/systemd/system/sysinit.target": "[Unit]\nDescription=Nothing\n",
	"etc/systemd/system/systemd-journald.socket": `[Unit]
DefaultDependencies=no
[Socket]
ListenStream=/run/systemd/journal/stdout
ListenDatagram=/run/systemd/journal/socket
PassCredentials=yes
`,
	"etc/systemd/system/systemd-journald.service": `[Unit]
DefaultDependencies=no
Requires=systemd-journald.socket
After=systemd-journald.socket
[Service]
Type=notify
ExecStart=/lib/systemd/systemd-journald
StandardOutput=null
`,
	"etc/systemd/journald.conf":        "[Journal]\nReadKMsg=no\nAudit=\n",
	"etc/systemd/system/echo.socket":   "[Socket]\nListenStream=127.0.0.1:7000\nAccept=yes\n",
	"etc/systemd/system/echo@.service": "[Service]\nExecStart=/bin/cat\nStandardInput=socket\n",
	// This is user@.service without PAM and logind. The name tells the journal whose units it holds.
	"etc/systemd/system/user@.service": `[Service]
User=%i
Type=notify
ExecStart=/lib/systemd/systemd --user
Slice=user-%i.slice
Delegate=yes
KillMode=mixed
RuntimeDirectory=user/%i
Environment=XDG_RUNTIME_DIR=/run/user/%i
`,
}

// A systemdMachine is a container with systemd as its first process, and no network but loopback.
type systemdMachine struct {
	t    *testing.T
	name string
}

func bootSystemd(t *testing.T) *systemdMachine {
	need(t, "docker", "systemctl", "dbus-daemon", "gsettings", "kwriteconfig5", "curl", "/usr/libexec/dconf-service")
	if _, err := try(t, "docker", "info"); err != nil {
		unavailable(t, "a Docker daemon")
	}
	name := fmt.Sprint("svcbproxy-systemd-", os.Getpid())
	// systemd needs to write to its cgroup. The namespace keeps that mount to the container's own.
	const boot = "mount -t cgroup2 none /sys/fs/cgroup && mkdir -p /home/dev && chown dev /home/dev && exec /lib/systemd/systemd"
	run(t, "docker", "run", "--detach", "--name", name, "--network=none", "--cgroupns=private", "--cap-add=SYS_ADMIN",
		"--tmpfs=/run", "--tmpfs=/tmp:exec", "--env=container=docker", systemdImage(t, name), "/bin/sh", "-c", boot)
	m := &systemdMachine{t, name}
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.exec("root", nil, "journalctl --no-pager --lines=80")
			console, _ := try(t, "docker", "logs", name)
			t.Logf("the journal:\n%s\nthe console:\n%s", journal, console)
		}
		try(t, "docker", "rm", "--force", name)
	})
	labtest.Eventually(t, "systemd has booted", func() bool {
		_, code := m.exec("root", nil, "systemctl is-active default.target")
		return code == 0
	})
	return m
}

func systemdImage(t *testing.T, name string) string {
	root := t.TempDir()
	write := func(path, content string, mode os.FileMode) {
		labtest.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(root, path)), 0o755))
		labtest.Check(t, os.WriteFile(filepath.Join(root, path), []byte(content), mode))
	}
	for path, content := range systemdFiles {
		write(path, content, 0o644)
	}
	for path, source := range map[string]string{
		"usr/bin/svcbproxy":                    binary,
		"etc/systemd/system/svcbproxy.service": "../deploy/svcbproxy.service",
		"etc/svcbproxy/config.yaml":            "../deploy/deb/config.yaml",
	} {
		content, err := os.ReadFile(source)
		labtest.Check(t, err)
		write(path, string(content), 0o755)
	}

	programs, err := filepath.Glob("/usr/lib/*/gio/modules/libdconfsettings.so")
	labtest.Check(t, err)
	executors, _ := filepath.Glob("/lib/systemd/systemd-executor") // since systemd 255
	programs = slices.Concat(programs, executors, strings.Fields(`/lib/systemd/systemd /lib/systemd/systemd-journald /bin/systemctl
		/bin/journalctl /bin/sh /bin/bash /bin/cat /bin/chown /bin/cp /bin/ls /bin/mkdir /bin/mount /bin/rm /usr/bin/stat /usr/bin/curl
		/usr/bin/dbus-daemon /usr/bin/dbus-send /usr/bin/gsettings /usr/libexec/dconf-service
		/usr/bin/kreadconfig5 /usr/bin/kwriteconfig5`))
	data := strings.Fields(`/usr/share/glib-2.0/schemas/gschemas.compiled /usr/share/dbus-1/session.conf
		/usr/share/dbus-1/services/ca.desrt.dconf.service`)
	for unit := range strings.FieldsSeq(`default.target basic.target sockets.target shutdown.target exit.target systemd-exit.service
		dbus.socket dbus.service dconf.service`) {
		data = append(data, "/usr/lib/systemd/user/"+unit)
	}
	write("etc/systemd/user/sockets.target.d/dbus.conf", "[Unit]\nWants=dbus.socket\n", 0o644)
	paths := slices.Concat(withLibraries(t, programs...), data, []string{"-C", root, "etc", "usr", "var"})
	return importImage(t, name, []string{"PATH=/usr/bin:/bin", "LANG=C.UTF-8"}, paths...)
}

// exec runs a shell script, whose $1 and so on are args, and returns its output and its exit code.
func (m *systemdMachine) exec(user string, options []string, script string, args ...string) (string, int) {
	m.t.Helper()
	command := slices.Concat([]string{"exec", "--user", user}, options, []string{m.name, "/bin/bash", "-ec", script, "bash"}, args)
	output, err := try(m.t, "docker", command...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return output, exit.ExitCode()
	}
	labtest.Check(m.t, err)
	return output, 0
}

// root runs a script that must succeed.
func (m *systemdMachine) root(script string) string {
	m.t.Helper()
	output, code := m.exec("root", nil, script)
	if code != 0 {
		m.t.Fatalf("%s: exit code %d\n%s", script, code, output)
	}
	return output
}

// desktopSession is the environment of a terminal on the user's desktop.
var desktopSession = []string{
	"--workdir=/home/dev", "--env=XDG_RUNTIME_DIR=/run/user/1000", "--env=XDG_CURRENT_DESKTOP=ubuntu:GNOME",
	"--env=DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/1000/bus",
}

// user runs a script as the ordinary user, and checks its exit code.
func (m *systemdMachine) user(wantCode int, script string, args ...string) string {
	m.t.Helper()
	output, code := m.exec("dev", desktopSession, script, args...)
	m.t.Logf("$ %s\n%s", script, output)
	if code != wantCode {
		m.t.Fatalf("exit code %d, want %d", code, wantCode)
	}
	return output
}

// await runs a script as the user until it succeeds.
func (m *systemdMachine) await(script string) {
	m.t.Helper()
	labtest.Eventually(m.t, script, func() bool {
		_, code := m.exec("dev", desktopSession, script)
		return code == 0
	})
}

func (m *systemdMachine) logIn()  { m.root("systemctl start user@1000") }
func (m *systemdMachine) logOut() { m.root("systemctl stop user@1000") }
