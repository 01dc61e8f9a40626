package confine

import (
	"os"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestAdviceFitsWhatForbidsNamespaces(t *testing.T) {
	for _, c := range []struct {
		step          string
		errno         syscall.Errno
		sysctl, value string
		want          string
	}{
		{"setting up the network", syscall.EPERM, "kernel.apparmor_restrict_unprivileged_userns", "1", "apparmor_parser"},
		{"creating namespaces", syscall.EACCES, "kernel.apparmor_restrict_unprivileged_userns", "1", "apparmor_parser"},
		{"creating namespaces", syscall.EPERM, "kernel.unprivileged_userns_clone", "0", "unprivileged_userns_clone=1"},
		{"creating namespaces", syscall.EPERM, "kernel.unprivileged_userns_clone", "1", "seccomp"},
		{"creating namespaces", syscall.ENOSPC, "", "", "user.max_user_namespaces"},
		{stepFirewall, syscall.ENOENT, "", "", "modprobe"},
	} {
		sysctls := map[string]string{c.sysctl: c.value}
		failure := newError(c.step, os.NewSyscallError("call", c.errno))
		labtest.Contains(t, advise(failure, func(name string) string { return sysctls[name] }), c.want)
	}
}
