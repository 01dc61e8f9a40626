package sysdns

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"syscall"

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

// DNSOnly returns the machine's DNS servers, for a caller that must see what DNS itself says. It leaves out nsswitch.conf
// and the operating system's own resolver, which both bring in the hosts file.
func DNSOnly() (Config, error) {
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		config, err := readConfig()
		config.Native = false
		return config, err
	}
	text, err := readOptional("/etc/resolv.conf")
	return parseResolvConf(text, Process{LookupEnv: os.LookupEnv}), err
}

// Hosts reads the hosts file as config says.
func (m Machine) Hosts(config Config) (Hosts, error) {
	text, err := readOptional(m.HostsFile)
	return parseHosts(text, config.FirstHostsLine), err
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
	for _, lasting := range []error{fs.ErrNotExist, fs.ErrPermission, syscall.EISDIR, syscall.ENOTDIR, syscall.ELOOP} {
		if errors.Is(err, lasting) {
			return "", nil
		}
	}
	return text, err
}

// LocalAddrs returns the addresses of the machine's interfaces, sorted.
func LocalAddrs() ([]netip.Addr, error) {
	networks, err := net.InterfaceAddrs()
	var addrs []netip.Addr
	for _, network := range networks {
		if prefix, err := netip.ParsePrefix(network.String()); err == nil {
			addrs = append(addrs, prefix.Addr().Unmap())
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs, err
}
