package sysdns

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// A Machine is where resolver settings are read from. Tests supply their own.
type Machine struct {
	Config    func() (Config, error)
	HostsFile string
	Addrs     func() ([]netip.Addr, error)
}

// This returns the machine that the program runs on.
func This() Machine {
	return Machine{Config: readConfig, HostsFile: hostsFile(), Addrs: LocalAddrs}
}

// Hosts reads the hosts file.
func (m Machine) Hosts() (Hosts, error) {
	text, err := readOptional(m.HostsFile)
	return ParseHosts(text), err
}

// Fingerprint returns a value that changes when the machine moves to another network or its settings are edited.
func (m Machine) Fingerprint() (string, error) {
	config, err := m.Config()
	if err != nil {
		return "", err
	}
	addrs, err := m.Addrs()
	sandboxed := errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
	if err != nil && !sandboxed {
		return "", err
	}
	// Link-local addresses come and go with every container, and say nothing about the network.
	addrs = slices.DeleteFunc(addrs, netip.Addr.IsLinkLocalUnicast)
	if hosts, err := os.Stat(m.HostsFile); err == nil {
		return fmt.Sprint(config, addrs, hosts.Size(), hosts.ModTime()), nil
	}
	return fmt.Sprint(config, addrs), nil
}

// readOptional reads a file, and treats one that is missing or not readable as empty, as the C library does.
func readOptional(path string) (string, error) {
	text, err := textfile.System.Read(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return "", nil
	}
	return text, err
}
