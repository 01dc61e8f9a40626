package interop

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A waitingRun is svcbproxy run, with a script that has printed one line and is waiting for input.
type waitingRun struct {
	*exec.Cmd
	firstLine string
	output    io.Reader
}

func startWaitingRun(u *runUser, script string, flags ...string) waitingRun {
	cmd := u.command(binary, slices.Concat([]string{"run"}, flags, []string{"--", "sh", "-c", script})...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from the terminal of whoever runs the tests
	input, err := cmd.StdinPipe()
	labtest.Check(u.T, err)
	pipe, err := cmd.StdoutPipe()
	labtest.Check(u.T, err)
	labtest.Check(u.T, cmd.Start())
	u.T.Cleanup(func() {
		input.Close()
		cmd.Wait()
	})
	output := bufio.NewReader(pipe)
	line, err := output.ReadString('\n')
	labtest.Check(u.T, err)
	return waitingRun{cmd, strings.TrimSpace(line), output}
}

// signal returns what the command prints from then on, and how run ends.
func (r waitingRun) signal(t *testing.T, sig syscall.Signal) (output string, status syscall.WaitStatus) {
	labtest.Check(t, r.Process.Signal(sig))
	rest, err := io.ReadAll(r.output)
	labtest.Check(t, err)
	r.Wait()
	return string(rest), r.ProcessState.Sys().(syscall.WaitStatus)
}

func TestRunPassesSignalsOnAndKeepsItsProxyUp(t *testing.T) {
	t.Parallel()
	u, _ := newRunUser(t, greeting)
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGUSR1} {
		script := fmt.Sprintf("trap 'curl -sS http://shop.test/; exit 9' %d; echo ready; while :; do sleep 0.01; done", sig)
		output, status := startWaitingRun(u, script).signal(t, sig)
		labtest.Equal(t, "after "+sig.String(), output, "hello from shop.test\n")
		labtest.Equal(t, "the exit code", status.ExitStatus(), 9)
	}
}

func TestRunDiesOfTheSignalThatKilledTheCommand(t *testing.T) {
	t.Parallel()
	u, route := newRunUser(t, greeting)
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT, syscall.SIGKILL} {
		waiting := startWaitingRun(u, `echo "$SSL_CERT_FILE"; exec cat`, route)
		bundle, err := os.ReadFile(waiting.firstLine)
		labtest.Check(t, err)
		system, err := os.ReadFile("/etc/ssl/certs/ca-certificates.crt")
		labtest.Check(t, err)
		firstRoot, _, _ := strings.Cut(string(system), "-----END")
		labtest.Equal(t, "has the system's roots", strings.Contains(string(bundle), firstRoot), true)

		_, status := waiting.signal(t, sig) // which returns only once the command has gone too
		labtest.Equal(t, "the signal", status.Signal(), sig)
		left, err := os.ReadDir(u.tmp)
		labtest.Check(t, err)
		if sig != syscall.SIGKILL && len(left) > 0 {
			t.Errorf("%v left %v", sig, left)
		}
	}
}

// terminalSession types at an interactive bash on a pseudo-terminal, and fails if an answer does not come.
const terminalSession = `
import os, pty, signal, sys
signal.alarm(60)
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe("bash", ["bash", "--norc", "--noediting", "+o", "history"], dict(os.environ, PS1="prompt> "))
def step(keys, answer):
    os.write(terminal, keys.encode())
    seen = b""
    while answer.encode() not in seen:
        seen += os.read(terminal, 1)
    print(seen.decode(), end="", flush=True)

step("", "prompt> ")
step("svcbproxy run -- python3 job.py\n", "terminal True")
step("\x03", "interrupt 1")
step("\x1a", "Stopped")
step("fg\n", "continued")
step("stop\n", "Stopped")
step("fg\n", "continued")
step("end\n", "interrupts: 1, hello from shop.test")
step("", "prompt> ")
step("echo code $?\n", "code 5")
step("for i in 1 2; do svcbproxy run -- sh -c 'echo round-$0; exec cat' $i; done\n", "round-1")
step("\x03", "prompt> ")
step("echo code $? after $i\n", "code 130 after 1")
`

// terminalJob takes its signals one at a time, so that none is lost between two reads.
const terminalJob = `
import os, select, signal, sys, urllib.request
signals, wakeup = os.pipe2(os.O_NONBLOCK)
signal.set_wakeup_fd(wakeup)
signal.signal(signal.SIGINT, lambda *_: None)
signal.signal(signal.SIGCONT, lambda *_: None)
interrupts = 0
print("terminal", os.isatty(0) and os.isatty(1))
while True:
    if signals in select.select([0, signals], [], [])[0]:
        if os.read(signals, 1)[0] == signal.SIGINT:
            interrupts += 1
            print("interrupt", interrupts)
        else:
            print("continued")
    elif os.read(0, 99) == b"stop\n":
        os.kill(os.getpid(), signal.SIGSTOP)
    else:
        break
print("interrupts: %d," % interrupts, urllib.request.urlopen("http://shop.test/").read().decode())
sys.exit(5)
`

func TestRunOnATerminal(t *testing.T) {
	t.Parallel()
	need(t, "python3", "bash")
	u, _ := newRunUser(t, greeting)
	u.write("session.py", terminalSession)
	u.write("job.py", terminalJob)
	labtest.Contains(t, u.sh("python3 session.py").stdout, "code 130 after 1")
}
