package proxy_test

// Tests that change the network or the process run in a child process, which has a network namespace of its own.

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const usualMTU = 1500

// inSandbox runs a top-level test in a child whose only interface is loopback, with the usual MTU. It returns what the
// child printed.
func inSandbox(t *testing.T, test func(f *fixture)) (output string) {
	const marker = "PROXY_TEST_SANDBOX"
	if os.Getenv(marker) == t.Name() {
		startLoopback(t)
		test(newSerialFixture(t).withTLS())
		t.SkipNow() // the rest of the test is the parent's
	}
	t.Parallel()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), marker+"="+t.Name())
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	printed, err := child.CombinedOutput()
	if child.ProcessState == nil && os.Getenv("CI") == "" {
		t.Skipf("no namespaces: %v", err)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, printed)
	}
	return string(printed)
}

func startLoopback(t *testing.T) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	labtest.Check(t, err)
	defer unix.Close(fd)
	request, err := unix.NewIfreq("lo")
	labtest.Check(t, err)
	request.SetUint32(usualMTU)
	labtest.Check(t, unix.IoctlIfreq(fd, unix.SIOCSIFMTU, request))
	request.SetUint16(unix.IFF_UP)
	labtest.Check(t, unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request))
}
