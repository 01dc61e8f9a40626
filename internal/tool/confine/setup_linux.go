package confine

import (
	"errors"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// setupName is the name under which Start runs this program again.
const setupName = "svcbproxy: confining"

// Mounts, capabilities and the signal for a parent's death belong to a thread, and the command inherits those of the one
// that calls exec. Only the first thread has that signal, and only init can be sure to run on it.
func init() {
	if isSetup() {
		runtime.LockOSThread()
	}
}

func isSetup() bool { return len(os.Args) > 4 && os.Args[0] == setupName }

// Main returns at once, unless [Network.Start] has started this process. Then it prepares the namespaces and becomes the command.
func Main() {
	if !isSetup() {
		return
	}
	fd, fdErr := strconv.Atoi(os.Args[1])
	proxyAddr, addrErr := netip.ParseAddrPort(os.Args[2])
	if fdErr == nil && addrErr == nil {
		s := setup{outside: channel(fd), proxyAddr: proxyAddr, path: os.Args[3], args: os.Args[4:]}
		_ = s.outside.sendFailure(s.run()) // if that fails, nobody is left to tell
	}
	os.Exit(1)
}

// A setup is the work between the creation of the namespaces and the start of the command.
type setup struct {
	outside   channel
	proxyAddr netip.AddrPort
	path      string
	args      []string

	families     []*family // those that the kernel has
	redirectPort uint16
}

// run returns only if a step fails.
func (s *setup) run() *Error {
	unix.CloseOnExec(int(s.outside))
	steps := []struct {
		name string
		do   func() error
	}{
		{"setting up the network", s.addRoutes},
		{"opening sockets", s.openSockets},
		{stepFirewall, s.addRules},
		{"creating a mount namespace", unshareMounts},
		{"hiding the resolver daemons", hideResolvers},
		{"replacing files in /etc", replaceEtcFiles},
		{"dropping capabilities", dropCapabilities},
	}
	for _, step := range steps {
		if err := step.do(); err != nil {
			return newError(step.name, err)
		}
	}
	return newError(stepExec, syscall.Exec(s.path, s.args, os.Environ()))
}

// dropCapabilities leaves the thread none, and no way to gain one by exec, not even as root.
func dropCapabilities() error {
	for capability := uintptr(0); ; capability++ {
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) { // past the last that the kernel knows
			break
		}
		if err != nil {
			return err
		}
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	var none [2]unix.CapUserData // this empties the ambient set too
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
}
