package interop

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// awkward has all that a unit file or a shell could take for syntax.
const awkward = "a b\"c'd%h%%e$HOME${HOME}\\n;<&>é\nf"

// TestUnderSystemd runs its parts in one container. Each leaves nothing installed.
func TestUnderSystemd(t *testing.T) {
	booted := bootSystemd(t)
	part := func(name string, test func(*testing.T, *systemdMachine)) {
		if !t.Failed() {
			t.Run(name, func(t *testing.T) { test(t, &systemdMachine{t, booted.name}) })
		}
	}
	part("no user session", testServiceWithoutSession)
	booted.logIn()
	part("failed install", testServiceThatCannotStart)
	part("life cycle", testServiceLifeCycle)
	part("awkward text", testServiceKeepsText)
	part("GNOME", testServiceOnGNOME)
	part("KDE", testServiceOnKDE)
	part("system unit", testSystemUnit)
}

const (
	install       = "svcbproxy service install --dns off "
	uninstall     = "svcbproxy service uninstall"
	serviceStatus = "svcbproxy service status"
	gnomeProxy    = "gsettings get org.gnome.system.proxy mode; gsettings get org.gnome.system.proxy autoconfig-url"
)

// denies is a script that succeeds if the proxy on a port refuses a host by its policy.
func denies(port, host string) string {
	return `test "$(curl -s -o /dev/null -w '%{http_code}' -x 127.0.0.1:` + port + " http://" + host + `/)" = 403`
}

func (m *systemdMachine) expectNoService() {
	m.t.Helper()
	labtest.Contains(m.t, m.user(1, serviceStatus), "not installed")
	m.user(0, `shopt -s globstar; ! ls -d .config/svcbproxy/service && ! ls .config/**/svcbproxy.service && ! curl -s 127.0.0.1:3128`)
}

func testServiceWithoutSession(t *testing.T, m *systemdMachine) {
	labtest.Contains(t, m.user(1, install), "no systemd user session")
	m.expectNoService()
	labtest.Contains(t, m.user(0, uninstall), "not installed")
	labtest.Contains(t, m.root("! SUDO_USER=dev "+install), "without sudo")
}

func testServiceThatCannotStart(t *testing.T, m *systemdMachine) {
	labtest.Contains(t, m.user(2, install+"--records missing.zone"), "missing.zone")
	// The echo server accepts connections, so a probe of the port would be fooled.
	labtest.Contains(t, m.user(1, install+"--desktop-proxy --listen 7000"), "127.0.0.1:7000", "--listen", "nothing is installed")
	m.expectNoService()
	labtest.Equal(t, "the desktop's setting", m.user(0, gnomeProxy), "'none'\n''\n")

	const unit = ".config/systemd/user/svcbproxy.service"
	labtest.Contains(t, m.user(1, "echo '# mine' >"+unit+"; "+install), "did not write")
	labtest.Contains(t, m.user(0, uninstall+"; cat "+unit+"; rm "+unit), "# mine")
}

func testServiceLifeCycle(t *testing.T, m *systemdMachine) {
	output := m.user(0, `mkdir project; cd project; echo 'deny: [file.test, "${EXTRA}"]' >proxy.yaml
		EXTRA=referenced.test SVCBPROXY_ADMIN_TOKEN=hunter2 `+install+"--config proxy.yaml --drain-timeout 1h")
	labtest.Contains(t, output, "listening on 127.0.0.1:3128", "EXTRA, SVCBPROXY_ADMIN_TOKEN", "/home/dev/project")
	labtest.Lacks(t, output+m.user(0, "systemctl --user show svcbproxy; systemctl --user status svcbproxy"), "hunter2")
	labtest.Equal(t, "modes", m.user(0, "cd .config/svcbproxy/service; stat -c %a . service.json"), "700\n600\n")
	m.user(0, denies("3128", "file.test")+"; "+denies("3128", "referenced.test")+"; ! "+denies("3128", "other.test"))
	labtest.Equal(t, "without the token", m.user(0, `curl -s -o /dev/null -w '%{http_code}' 127.0.0.1:3129/api/connections`), "401")

	m.user(0, "echo 'deny: edited.test' >project/proxy.yaml")
	m.await(denies("3128", "edited.test"))
	m.user(0, "systemctl --user reload svcbproxy")

	// An open tunnel must not hold up the logout until systemd kills the proxy.
	tunnel := start(t, "docker", "exec", m.name, "/bin/bash", "-c",
		`exec 3<>/dev/tcp/127.0.0.1/3128; printf 'CONNECT 127.0.0.1:7000 HTTP/1.1\r\nHost: a\r\n\r\nhello\n' >&3; cat <&3`)
	tunnel.await("hello")
	m.logOut()
	journal := m.root("journalctl --sync; journalctl _UID=1000")
	labtest.Contains(t, journal, "listening on 127.0.0.1:3128")
	labtest.Lacks(t, journal, "timed out", "edited.test")
	labtest.Contains(t, m.user(1, serviceStatus), "is stopped", "no systemd user session")

	m.logIn()
	m.await(serviceStatus)
	m.user(0, denies("3128", "edited.test"))

	labtest.Contains(t, m.user(1, install+"--listen 7000"), "keeps its previous settings")
	m.user(0, denies("3128", "edited.test"))

	m.user(0, "SVCBPROXY_DENY=variable.test "+install+"--listen 3130; rm -r project")
	m.user(0, denies("3130", "variable.test")+"; ! curl -s 127.0.0.1:3128")

	// After a crash it comes back, and takes no setting from the session.
	m.user(0, "systemctl --user set-environment SVCBPROXY_ALLOW=only.test; systemctl --user kill --signal=KILL svcbproxy")
	m.await(`test "$(systemctl --user show --value -p NRestarts svcbproxy)" = 1 && ` + serviceStatus)
	m.user(0, denies("3130", "variable.test")+"; ! "+denies("3130", "other.test"))

	labtest.Contains(t, m.user(0, uninstall+"; ! curl -s 127.0.0.1:3130"), "removed")
	m.expectNoService()
}

func testServiceKeepsText(_ *testing.T, m *systemdMachine) {
	// systemd takes the first program directly, and the second only through a shell.
	for _, folder := range []string{"a b%h$HOME${HOME};é", awkward} {
		const enter = `cd "/home/dev/$1"; export XDG_CONFIG_HOME="/home/dev/a b%h\$HOME"; `
		m.user(0, `mkdir "$1"; cp /usr/bin/svcbproxy "$1"; `+enter+`echo listed.test >"$2"; ./`+install+`--deny-file "$2"`, folder, awkward)
		m.user(0, denies("3128", "listed.test"))
		m.user(0, enter+uninstall, folder)
		m.expectNoService()
	}
}

func testServiceOnGNOME(t *testing.T, m *systemdMachine) {
	const ours = "'auto'\n'http://127.0.0.1:3128/proxy.pac'\n"
	const set = "gsettings set org.gnome.system.proxy "
	earlier := m.user(0, set+"mode manual; "+set+`autoconfig-url "http://corp.test/it's.pac"; `+gnomeProxy)

	labtest.Contains(t, m.user(0, install+"--route app.test=5173 --desktop-proxy"), "GNOME uses http://127.0.0.1:3128/proxy.pac")
	labtest.Equal(t, "after install", m.user(0, gnomeProxy), ours)
	labtest.Contains(t, m.user(0, "curl -sS http://127.0.0.1:3128/proxy.pac"), "PROXY 127.0.0.1:3128")
	m.user(0, install+"--desktop-proxy --listen 3130")
	labtest.Equal(t, "after another install", m.user(0, gnomeProxy), strings.ReplaceAll(ours, "3128", "3130"))
	labtest.Contains(t, m.user(0, uninstall), "is restored")
	labtest.Equal(t, "after uninstall", m.user(0, gnomeProxy), earlier)

	m.user(0, install+"--desktop-proxy; "+set+"autoconfig-url http://mine.test/")
	labtest.Contains(t, m.user(0, uninstall), "has been changed since")
	labtest.Equal(t, "the user's change", m.user(0, gnomeProxy), "'auto'\n'http://mine.test/'\n")

	// With this backend, gsettings exits with 0 and stores nothing.
	labtest.Contains(t, m.user(1, "GSETTINGS_BACKEND=memory "+install+"--desktop-proxy"), "did not keep the change")
	m.user(0, uninstall)
	m.expectNoService()
}

func testServiceOnKDE(t *testing.T, m *systemdMachine) {
	const earlier = "[Proxy Settings]\nProxyType=1\nhttpProxy=http://corp.test 8080\n"
	m.user(0, `printf %s "$1" >.config/kioslaverc; XDG_CURRENT_DESKTOP=KDE `+install+"--desktop-proxy", earlier)
	labtest.Contains(t, m.user(0, "cat .config/kioslaverc"), "ProxyType=2", "Proxy Config Script=http://127.0.0.1:3128/proxy.pac")
	labtest.Contains(t, m.user(0, install), "KDE's proxy setting is restored")
	labtest.Equal(t, "kioslaverc", m.user(0, "cat .config/kioslaverc"), earlier)
	m.user(0, uninstall)
	m.expectNoService()
}

// testSystemUnit runs the unit and the configuration that the .deb installs.
func testSystemUnit(t *testing.T, m *systemdMachine) {
	m.root("echo 'dns: off' >>/etc/svcbproxy/config.yaml; systemctl start svcbproxy")
	m.await("svcbproxy health")
	labtest.Contains(t, m.user(0, `exec 3<>/dev/tcp/127.0.0.1/3128; printf 'CONNECT 127.0.0.1:7000 HTTP/1.1\r\nHost: a\r\n\r\nhello\n' >&3
		while read -r line && [ "$line" != hello ]; do :; done <&3; echo "$line"`), "hello")
	m.root("echo 'deny: reloaded.test' >>/etc/svcbproxy/config.yaml; systemctl reload svcbproxy")
	m.user(0, denies("3128", "reloaded.test"))
	labtest.Contains(t, m.root("echo 'history: 1' >>/etc/svcbproxy/config.yaml; ! systemctl reload svcbproxy 2>&1"), "failed")
	m.root("echo 'dney: typo.test' >>/etc/svcbproxy/config.yaml; ! systemctl reload svcbproxy")
	m.user(0, denies("3128", "reloaded.test"))
	checkLogRotation(t, m)
	labtest.Equal(t, "result", m.root("systemctl stop svcbproxy; systemctl show --value -p Result svcbproxy"), "success\n")
}
