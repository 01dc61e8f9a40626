package confine

import (
	"errors"
	"os"
	"strings"
	"syscall"
)

// The steps whose failures are told apart.
const (
	stepFirewall = "adding nftables rules"
	stepExec     = "starting the command"
)

func newError(step string, err error) *Error {
	errno, _ := errors.AsType[syscall.Errno](err)
	return &Error{Step: step, Cause: err.Error(), Errno: errno}
}

func withAdvice(e *Error) *Error {
	e.Advice = advise(e, readSysctl)
	return e
}

// advise says how to allow what failed. It returns nothing if it knows no remedy.
func advise(e *Error, sysctl func(name string) string) string {
	forbidden := e.Errno == syscall.EPERM || e.Errno == syscall.EACCES
	switch {
	case e.Errno == syscall.ENOSPC:
		return "no more namespaces are allowed: raise user.max_user_namespaces, user.max_net_namespaces and " +
			"user.max_mnt_namespaces with sysctl"
	case forbidden && sysctl("kernel.apparmor_restrict_unprivileged_userns") == "1":
		return "AppArmor restricts user namespaces: copy the profile svcbproxy.apparmor to /etc/apparmor.d/svcbproxy, " +
			"check the program's path in it, and run `sudo apparmor_parser -r /etc/apparmor.d/svcbproxy` (see docs/confine.md)"
	case forbidden && sysctl("kernel.unprivileged_userns_clone") == "0":
		return "allow user namespaces with `sudo sysctl kernel.unprivileged_userns_clone=1`"
	case forbidden:
		return "user namespaces are forbidden here, as in a chroot or under a container's seccomp or AppArmor profile " +
			"(docs/confine.md says how to allow them)"
	case e.Step == stepFirewall:
		return "the kernel needs nftables with NAT: `sudo modprobe -a nft_chain_nat nft_redir nft_reject_inet`"
	}
	return ""
}

// readSysctl returns nothing for a setting that this kernel lacks.
func readSysctl(name string) string {
	value, _ := os.ReadFile(sysctlPath(name))
	return strings.TrimSpace(string(value))
}

func sysctlPath(name string) string { return "/proc/sys/" + strings.ReplaceAll(name, ".", "/") }
