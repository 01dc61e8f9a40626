package sysdns

import (
	"errors"
	"io/fs"
	"net"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// The files of systemd-resolved.
const (
	resolvedConf   = "run/systemd/resolve/stub-resolv.conf"
	resolvedSocket = "run/systemd/resolve/io.systemd.Resolve"
)

// ReadGlibc reads the configuration as glibc would for a process whose root directory is root.
func ReadGlibc(root string, process Process) (Config, error) {
	var readErr error
	read := func(path string) string {
		text, err := readOptional(path)
		readErr = errors.Join(readErr, err)
		return text
	}
	stubConf := read(filepath.Join(root, resolvedConf))
	resolvedRuns := stubConf != "" && isListening(filepath.Join(root, resolvedSocket))
	sources, viaResolved := parseSources(read(filepath.Join(root, "etc/nsswitch.conf")), resolvedRuns)

	resolvConf := stubConf
	if !viaResolved {
		resolvConf = read(filepath.Join(root, "etc/resolv.conf"))
	}
	c := parseResolvConf(resolvConf, process)
	c.Sources = sources
	c.Sources.hostname = process.Hostname
	if sources.NoDNS {
		c.Servers = nil
	}
	if resolvedRuns && slices.ContainsFunc(sources.Foreign, isMulticastDNS) {
		c.sendLocalNamesTo(parseResolvConf(stubConf, process))
	}
	c.FirstHostsLine = !usesAllHostsLines(read(filepath.Join(root, "etc/host.conf")), process)
	if path, ok := process.LookupEnv("HOSTALIASES"); ok {
		c.Aliases = parseAliases(read(path))
	}
	return c, readErr
}

// sendLocalNamesTo has systemd-resolved asked first for .local names. Where its multicast DNS is off it fails such a
// query, which then goes to the usual servers.
func (c *Config) sendLocalNamesTo(resolved Config) {
	if !slices.Equal(c.Servers, resolved.Servers) {
		c.setServers("local", slices.Concat(resolved.Servers, c.Servers))
	}
}

// isListening reports whether a service has its socket open. Its files alone prove nothing, since they outlive it. A
// sandbox may forbid Unix sockets, and then the files have to do.
func isListening(path string) bool {
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err != nil {
		return !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist)
	}
	conn.Close()
	return true
}
