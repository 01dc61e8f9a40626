package confine

import (
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// startConfined is Network.Start without the serving.
func startConfined(cmd *exec.Cmd, proxyAddr netip.AddrPort) (*sockets, error) {
	if cmd.Err != nil {
		return nil, cmd.Err
	}
	outside, inside, err := newChannel()
	if err != nil {
		return nil, &Error{Step: "opening a socket pair", Cause: err.Error()}
	}
	defer outside.close()

	setup := setupCommand(cmd, inside, proxyAddr)
	err = setup.Start()
	inside.close()
	if err != nil {
		return nil, withAdvice(newError("creating namespaces", err))
	}

	received, failure := outside.awaitExec()
	if failure == nil {
		cmd.Process = setup.Process
		return received, nil
	}
	_ = setup.Process.Kill() // it may have ended already
	_ = setup.Wait()         // the failure says more than the exit code
	if failure.Step == stepExec {
		return nil, &fs.PathError{Op: "exec", Path: cmd.Path, Err: failure.Errno}
	}
	return nil, withAdvice(failure)
}

// setupCommand returns this program in new namespaces, with the arguments from which Main learns of cmd.
func setupCommand(cmd *exec.Cmd, inside channel, proxyAddr netip.AddrPort) *exec.Cmd {
	var attr syscall.SysProcAttr
	if cmd.SysProcAttr != nil {
		attr = *cmd.SysProcAttr
	}
	// With Cloneflags the ids would be mapped through /proc/PID, which is another process if /proc is an outer namespace's.
	attr.Unshareflags = unix.CLONE_NEWUSER | unix.CLONE_NEWNET
	attr.UidMappings = onlyID(os.Geteuid())
	attr.GidMappings = onlyID(os.Getegid())
	attr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_NET_BIND_SERVICE, unix.CAP_SYS_ADMIN, unix.CAP_SETPCAP}

	// The proxy applies the search domains. Inside, the first one would always seem to have the name.
	setsSearch := func(variable string) bool { return strings.HasPrefix(variable, "LOCALDOMAIN=") }
	return &exec.Cmd{
		Path:        "/proc/self/exe",
		Args:        append([]string{setupName, strconv.Itoa(int(inside)), proxyAddr.String(), cmd.Path}, cmd.Args...),
		Env:         slices.DeleteFunc(cmd.Environ(), setsSearch),
		Dir:         cmd.Dir,
		Stdin:       cmd.Stdin,
		Stdout:      cmd.Stdout,
		Stderr:      cmd.Stderr,
		SysProcAttr: &attr,
	}
}

func onlyID(id int) []syscall.SysProcIDMap {
	return []syscall.SysProcIDMap{{ContainerID: id, HostID: id, Size: 1}}
}

// hasBacklog reports whether a connection is waiting to be accepted.
func hasBacklog(l *net.TCPListener) (waiting bool) {
	raw, err := l.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // it fails once l is closed, which leaves no backlog
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		waiting = ready > 0 || errors.Is(err, unix.EINTR)
	})
	return waiting
}
