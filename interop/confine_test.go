package interop

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A confiner runs commands under --confine, in a namespace where the lab is the whole world.
type confiner struct {
	*labtest.Lab
	caFile string
	dns    string   // the value of --dns
	user   []string // the program and arguments that become the user; none for root
	uid    int
}

// asOrdinaryUser has no capabilities in the namespace that it enters, which is all that sets a user apart there.
var asOrdinaryUser = []string{"unshare", "--map-user=1000", "--map-group=1000"}

// allowLab opens the address at which the lab's origins listen.
const allowLab = "--allow-net=127.0.0.1"

func newConfiner(t *testing.T, uid int) *confiner {
	c := &confiner{Lab: labtest.New(t), uid: uid}
	c.caFile, c.dns = c.CAFile(), c.DNS.Addr.String()
	if uid != 0 {
		c.user = asOrdinaryUser
	}
	return c
}

// command returns the program and arguments that run a shell script confined. It undoes a nohup or an & that the tests
// were started with, since a shell cannot trap a signal that it has inherited as ignored.
func (c *confiner) command(script string, flags ...string) (string, []string) {
	patience := labtest.Patience.String()
	line := slices.Concat([]string{"env", "--default-signal"}, c.user, []string{
		binary, "run", "--confine", "--dns", c.dns, "--ca-file", c.caFile,
		"--record-wait", patience, "--dns-timeout", patience, "--connect-timeout", patience, "--drain-timeout", patience,
	}, flags, []string{"--", "bash", "-c", script})
	return line[0], line[1:]
}

// try returns all that a confined script and the proxy printed, however it ended.
func (c *confiner) try(script string, flags ...string) string {
	c.T.Helper()
	program, args := c.command(script, flags...)
	output, _ := try(c.T, program, args...)
	return output
}

// direct makes a script's programs ignore the proxy, as if they knew nothing of its variables.
const direct = `unset $(compgen -e | grep -iE 'proxy|^JAVA_TOOL_OPTIONS$'); `

func TestConfine(t *testing.T) {
	need(t, "bash", "curl", "dig", "node", "java", "python3", "ssh")
	if !enterNamespace(t) {
		return
	}
	run(t, "ip", "route", "add", "local", "10.9.0.0/24", "dev", "lo")
	for user, uid := range map[string]int{"root": 0, "user": 1000} {
		for name, test := range map[string]func(*confiner){
			"follows records":        confinedFollowsRecords,
			"literals":               confinedLiterals,
			"denied names":           confinedDeniedNames,
			"missing names":          confinedMissingNames,
			"reload":                 confinedReload,
			"other queries":          confinedOtherQueries,
			"machine's loopback":     confinedMachineLoopback,
			"own servers":            confinedOwnServers,
			"server speaks first":    confinedServerSpeaksFirst,
			"last words":             confinedLastWords,
			"UDP":                    confinedUDP,
			"no capabilities":        confinedIdentity,
			"process is its own":     confinedProcess,
			"terminal":               confinedTerminal,
			"dies with the proxy":    confinedDiesWithProxy,
			"namespaces are refused": confinedNeverUnconfined,
		} {
			t.Run(user+"/"+name, func(t *testing.T) {
				t.Parallel()
				test(newConfiner(t, uid))
			})
		}
	}
	t.Run("programs", func(t *testing.T) {
		t.Parallel()
		confinedPrograms(newConfiner(t, 1000))
	})
}

// serveSite starts site.test, which only its HTTPS record leads to.
func (c *confiner) serveSite() {
	origin := c.Origin(&lab.Origin{Name: "by the record"})
	c.Zone("site.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", origin.Port)
}

func confinedFollowsRecords(c *confiner) {
	c.serveSite()
	script := `curl="curl -sS --cacert ` + c.caFile + `"; $curl https://site.test; ` + direct +
		`$curl -4 https://site.test; $curl -6 https://site.test; $curl http://site.test`
	labtest.Equal(c.T, "output", c.try(script, allowLab), strings.Repeat("by the record\n", 4))
}

func confinedPrograms(c *confiner) {
	c.serveSite()
	java := labtest.File(c.T, "Get.java", `class Get { public static void main(String[] args) throws Exception {
		new java.net.URL("http://site.test").openStream().transferTo(System.out); } }`)
	script := direct + `export NODE_EXTRA_CA_CERTS=` + c.caFile + `
		node -e 'fetch("https://site.test").then(r => r.text()).then(t => process.stdout.write(t))'
		python3 -c 'import urllib.request as r; print(r.urlopen("http://site.test").read().decode(), end="")'
		java -XX:TieredStopAtLevel=1 -XX:-UsePerfData ` + java
	labtest.Equal(c.T, "output", c.try(script, allowLab), strings.Repeat("by the record\n", 3))
}

func confinedLiterals(c *confiner) {
	const script = direct + `curl -s -H 'Host: site.test' http://10.9.0.1; echo; curl -s 'http://[fd00::7]'`
	labtest.Equal(c.T, "output", c.try(script, "--allow-net=10.9.0.1", "--allow-net=fd00::7"), "10.9.0.1\nfd00::7")
	labtest.Contains(c.T, c.try(script), "10.9.0.1:80 is denied", "[fd00::7]:80 is denied")

	// A stand-in that was never given out is not dialled, even where its range is allowed.
	output := c.try(direct+`curl -s http://240.0.0.9 || echo failed`, "--private=allow", "--access-log=stderr")
	labtest.Equal(c.T, "output", output, "failed\n")
	labtest.Equal(c.T, "look-ups", c.DNS.Lookups(), 0)
}

func confinedDeniedNames(c *confiner) {
	c.Zone("web.test A 127.0.0.1\ntext.test TXT secret")
	script := direct + `curl -so /dev/null -w '%{http_code}\n' http://web.test; curl -s https://tls.test:8443
		getent hosts lookup.test >/dev/null; dig text.test TXT | grep -o REFUSED; dig +tcp @10.9.0.1 mail.test MX | grep -o REFUSED`
	output := c.try(script, "--allow=site.test", allowLab)
	labtest.Contains(c.T, output, "403\nREFUSED\nREFUSED\n", "web.test", "tls.test", "lookup.test", "text.test", "mail.test", "--allow")
	labtest.Equal(c.T, "look-ups", c.DNS.Lookups(), 0)
}

func confinedMissingNames(c *confiner) {
	c.serveSite()
	// A slow answer counts as doubt, so the script asks until it has one.
	const script = `while getent hosts missing.test >/dev/null; do :; done
		for name in site.test routed.test denied.test; do getent hosts $name >/dev/null && echo $name; done`
	output := c.try(script, "--deny=denied.test", "--route=routed.test:8080=1", "--intercept-ca", c.T.TempDir())
	labtest.Contains(c.T, output, "site.test\nrouted.test\ndenied.test\n")
	labtest.Lacks(c.T, strings.Join(c.DNS.Queries(), " "), "routed.test", "denied.test")

	behindParent := c.try("getent hosts missing.test", "--parent=http://127.0.0.1:1")
	labtest.Contains(c.T, behindParent, "missing.test")
}

func confinedReload(c *confiner) {
	file := labtest.File(c.T, "run.yaml", "allow: [other.test]\n")
	program, args := c.command("echo ready; exec sleep 1000", "--watch", "--config", file)
	p := start(c.T, program, args...)
	p.await("ready")
	labtest.Check(c.T, os.WriteFile(file, []byte("allow: [site.test]\n"), 0o644))
	labtest.Equal(c.T, "private addresses", p.await(`private addresses are (.*)\n`), "denied")
}

func confinedOtherQueries(c *confiner) {
	long := strings.Repeat("x", 250)
	c.Zone("site.test MX 10 mail.site.test.\nsite.test TXT %[1]s %[1]s %[1]s", long)
	output := c.try(`dig +short site.test MX; dig +short @fd00::53 site.test MX; dig +short +noedns site.test TXT`)
	labtest.Contains(c.T, output, "10 mail.site.test.\n10 mail.site.test.\n", long)
}

func confinedMachineLoopback(c *confiner) {
	origin := c.Origin(&lab.Origin{Plain: true, Name: "on the machine"})
	c.Zone("inner.test A 127.0.0.1")
	script := fmt.Sprintf(`for host in 127.0.0.1 localhost 0.0.0.0 '[::ffff:127.0.0.1]' inner.test; do
		curl -s --noproxy '*' http://$host:%[1]d; curl -s --noproxy '' -x $http_proxy http://$host:%[1]d; done`, origin.Port)
	labtest.Contains(c.T, c.try(script), "loopback address")
	labtest.Equal(c.T, "connections", origin.Connections(), 0)

	byName := fmt.Sprintf(direct+"curl -s http://inner.test:%d", origin.Port)
	labtest.Equal(c.T, "with --allow-net", c.try(byName, allowLab), "on the machine\n")
	labtest.Equal(c.T, "by a route", c.try(direct+"curl -s http://app.test", fmt.Sprint("--route=app.test=", origin.Port),
		"--intercept-ca", c.T.TempDir()), "on the machine\n")
}

func confinedOwnServers(c *confiner) {
	const script = `python3 -c '
import socket as s
server = s.create_server(("", 80), family=s.AF_INET6, dualstack_ipv6=True)
for host in "127.0.0.1", "::1", "localhost", "app.localhost", s.gethostname():
    client = s.create_connection((host, 80))
    server.accept()[0].send(b"own")
    print(client.recv(3).decode())
udp = s.socket(type=s.SOCK_DGRAM)
udp.bind(("127.0.0.1", 0))
udp.sendto(b"own", udp.getsockname())
print(udp.recv(3).decode())'`
	labtest.Equal(c.T, "output", c.try(script), strings.Repeat("own\n", 6))
}

func confinedServerSpeaksFirst(c *confiner) {
	smtp := c.TCP(func(conn *net.TCPConn) {
		io.WriteString(conn, "220 ready\r\n")
		line, _ := bufio.NewReader(conn).ReadString('\n')
		io.WriteString(conn, "250 "+line)
	})
	ssh := c.TCP(func(conn *net.TCPConn) {
		io.WriteString(conn, "SSH-2.0-Lab\r\n")
		bufio.NewReader(conn).ReadString('\n')
	})
	c.Zone("mail.test A 127.0.0.1\n_%d._https.mail.test HTTPS 1 . port=%d", smtp, c.Origin(&lab.Origin{}).Port)
	script := fmt.Sprintf(`python3 -c 'import smtplib; print(smtplib.SMTP("mail.test", %d).noop())'
		ssh -v -o BatchMode=yes -p %d mail.test`, smtp, ssh)
	output := c.try(script, allowLab, fmt.Sprint("--allow=mail.test:", smtp), fmt.Sprint("--allow=mail.test:", ssh))
	labtest.Contains(c.T, strings.ToLower(output), "(250, b'noop')", "remote software version lab")
	labtest.Lacks(c.T, output, "denied")
}

// A connection seems open to the command before the proxy has dialled, so the command can be gone by then.
func confinedLastWords(c *confiner) {
	heard := make(chan string, 1)
	port := c.TCP(func(conn *net.TCPConn) {
		text, _ := io.ReadAll(conn)
		heard <- string(text)
	})
	c.Zone("log.test A 127.0.0.1")
	c.try(fmt.Sprint("echo goodbye >/dev/tcp/log.test/", port), allowLab)
	labtest.Equal(c.T, "what arrived", labtest.Receive(c.T, "the connection", heard), "goodbye\n")
}

func confinedUDP(c *confiner) {
	const script = `for host in site.test 10.9.0.1 fd00::7; do { echo quic >/dev/udp/$host/443; } 2>/dev/null || echo failed; done`
	labtest.Equal(c.T, "output", c.try(script, "--private=allow"), strings.Repeat("failed\n", 3))
}

func confinedIdentity(c *confiner) {
	output := c.try(`id -u; grep -E '^(Cap|NoNewPrivs)' /proc/self/status
		ip link add type veth; umount /etc/hosts; cat /etc/resolv.conf`)
	labtest.Equal(c.T, "user", strings.Fields(output)[0], fmt.Sprint(c.uid))
	labtest.Equal(c.T, "empty sets of capabilities", strings.Count(output, "\t0000000000000000\n"), 5)
	labtest.Contains(c.T, output, "NoNewPrivs:\t1", "Operation not permitted", "must be superuser", "nameserver 127.0.0.1")
}

func confinedProcess(c *confiner) {
	program, args := c.command(`cat - /dev/fd/3; ls -l /proc/self/fd | grep socket:; exit 7`)
	cmd := exec.Command(program, args...)
	third, err := os.Open(labtest.File(c.T, "third", "third\n"))
	labtest.Check(c.T, err)
	defer third.Close()
	cmd.Stdin, cmd.ExtraFiles = strings.NewReader("input\n"), []*os.File{third}
	output, _ := cmd.CombinedOutput()
	labtest.Equal(c.T, "output", string(output), "input\nthird\n")
	labtest.Equal(c.T, "exit code", cmd.ProcessState.ExitCode(), 7)

	program, args = c.command(`trap 'exit 9' TERM; echo ready; while sleep 0.05; do :; done`)
	p := start(c.T, program, args...)
	p.await("ready")
	p.Process.Signal(syscall.SIGTERM)
	labtest.Receive(c.T, "the end", p.exited)
	labtest.Equal(c.T, "exit code after SIGTERM", p.ProcessState.ExitCode(), 9)

	noShebang := labtest.File(c.T, "script", "echo $(id -u) $(grep nameserver /etc/resolv.conf)")
	plain := slices.Concat(c.user, []string{binary, "run", "--confine", "--dns", c.dns, "--", noShebang})
	cmd = exec.Command(plain[0], plain[1:]...)
	cmd.Run()
	labtest.Equal(c.T, "exit code without permission", cmd.ProcessState.ExitCode(), 126)
	labtest.Check(c.T, os.Chmod(noShebang, 0o700))
	labtest.Equal(c.T, "a script without #!", run(c.T, plain[0], plain[1:]...), fmt.Sprintln(c.uid, "nameserver 127.0.0.1"))
}

func confinedTerminal(c *confiner) {
	program, args := c.command(`trap 'echo interrupted; exit' INT; [ -t 0 ] && echo ready >/dev/tty; while sleep 0.05; do :; done`)
	const pressCtrlC = `import os, pty, sys
pid, terminal = pty.fork()
if pid == 0: os.execvp(sys.argv[1], sys.argv[1:])
screen = open(terminal, closefd=False)
print(screen.readline(), end="")
os.write(terminal, b"\x03")
print(screen.readline(), end="")
os.wait()`
	output := run(c.T, "python3", append([]string{"-c", pressCtrlC, program}, args...)...)
	labtest.Contains(c.T, output, "ready\n", "interrupted\n")
}

func confinedDiesWithProxy(c *confiner) {
	program, args := c.command(`echo ready; exec sleep 1000`)
	p := start(c.T, program, args...)
	p.await("ready")
	p.Process.Kill()
	labtest.Receive(c.T, "the end of the output, which the command holds open", p.exited)
}

func confinedNeverUnconfined(c *confiner) {
	const forbid = `echo 0 >/proc/sys/user/max_net_namespaces && exec "$@"`
	c.user = slices.Concat([]string{"unshare", "--map-root-user", "sh", "-c", forbid, "sh"}, c.user)
	program, args := c.command("echo it ran")
	output, err := try(c.T, program, args...)
	labtest.ErrorContains(c.T, err, "exit status 1")
	labtest.Contains(c.T, output, "cannot confine", "user.max_net_namespaces")
	labtest.Lacks(c.T, output, "it ran")
}

// TestConfineHidesResolvers builds a machine with systemd-resolved's layout, where web servers play the daemons.
func TestConfineHidesResolvers(t *testing.T) {
	need(t, "bash", "curl")
	if !enterNamespace(t) {
		return
	}
	c := newConfiner(t, 0) // unshare would ask the false nscd about a user
	nameserver, err := c.StartDNSAt("127.0.0.53:53")
	labtest.Check(t, err)
	labtest.Check(t, nameserver.SetZone("wiki.corp.test A 127.0.0.3"))
	c.dns = "system"
	etc := t.TempDir()
	run(t, "mount", "-n", "-t", "proc", "none", "/proc")
	run(t, "mount", "-n", "-t", "tmpfs", "none", "/run")
	run(t, "mount", "-n", "--bind", etc, "/etc")
	serveUnix(t, "/run/systemd/resolve/io.systemd.Resolve", "/run/dbus/system_bus_socket", "/run/nscd/socket",
		"/run/systemd/notify", "/run/other.sock")
	labtest.Check(t, os.WriteFile("/run/systemd/resolve/stub-resolv.conf", []byte("nameserver 127.0.0.53\nsearch corp.test\n"), 0o644))
	labtest.Check(t, os.Symlink("../run/systemd/resolve/stub-resolv.conf", "/etc/resolv.conf"))
	labtest.Check(t, os.WriteFile("/etc/hosts", []byte("fd00::5 pinned.test\n"), 0o644))
	proceed := filepath.Join(t.TempDir(), "proceed")
	t.Chdir("/run")

	program, args := c.command(direct+`echo ready; until [ -e `+proceed+` ]; do sleep 0.01; done
		for socket in systemd/resolve/io.systemd.Resolve /var/run/nscd/socket /run/{dbus/system_bus_socket,avahi-daemon/socket} \
			/proc/$PPID/root/run/nscd/socket /run/systemd/notify other.sock; do curl -s --unix-socket $socket http://daemon; done
		cat /etc/resolv.conf; curl -s http://wiki http://pinned.test`, "--private=allow", "--allow=wiki", "--allow=pinned.test")
	p := start(t, program, args...)
	p.await("ready")
	serveUnix(t, "/run/avahi-daemon/socket") // a daemon that starts later
	labtest.Check(t, os.WriteFile(proceed, nil, 0o644))
	labtest.Receive(t, "the end", p.exited)
	labtest.Equal(t, "output", p.printed(), "ready\n/run/systemd/notify\n/run/other.sock\nnameserver 127.0.0.1\nsearch .\n127.0.0.3fd00::5")
}

// serveUnix starts a web server at each path, whose page is that path.
func serveUnix(t *testing.T, paths ...string) {
	for _, path := range paths {
		labtest.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		l, err := net.Listen("unix", path)
		labtest.Check(t, err)
		t.Cleanup(func() { l.Close() })
		go http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, path) }))
	}
}

// BenchmarkRunStart measures `svcbproxy run -- date`: until the command reads the clock, and as ns/op until run has ended.
func BenchmarkRunStart(b *testing.B) {
	dns := labtest.New(b).DNS.Addr.String()
	for _, confine := range []string{"--confine=false", "--confine=true"} {
		b.Run(confine[2:], func(b *testing.B) {
			var untilCommand time.Duration
			for b.Loop() {
				began := time.Now()
				var clock int64
				_, err := fmt.Sscan(run(b, binary, "run", confine, "--dns", dns, "--", "date", "+%s%N"), &clock)
				labtest.Check(b, err)
				untilCommand += time.Unix(0, clock).Sub(began)
			}
			b.ReportMetric(untilCommand.Seconds()*1000/float64(b.N), "ms-to-start")
		})
	}
}
