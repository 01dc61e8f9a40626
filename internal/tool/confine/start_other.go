//go:build !linux

package confine

import (
	"net"
	"net/netip"
	"os/exec"
)

// Main does nothing.
func Main() {}

func startConfined(*exec.Cmd, netip.AddrPort) (*sockets, error) {
	return nil, &Error{Step: "creating namespaces", Cause: "only Linux has them"}
}

func hasBacklog(*net.TCPListener) bool { return false }
