package confine

import (
	"io/fs"
	"net/netip"
	"strings"
)

// resolvConf has no search domain, since the first one would often seem to have every name. The proxy applies the machine's.
const resolvConf = "nameserver 127.0.0.1\nsearch .\n"

// sshIncludes are the files that distributions include in ssh_config. ssh refuses to start unless they belong to root or
// to the user, and inside a user's namespace root's files belong to nobody. So the command gets copies of its own.
var sshIncludes = []string{"etc/ssh/ssh_config.d/*.conf", "etc/crypto-policies/back-ends/openssh.config"}

// etcFiles returns the files that the command sees in place of the machine's, by their paths in root.
func etcFiles(root fs.FS, hostname string) map[string]string {
	// A file that cannot be read has nothing to keep.
	hosts, _ := fs.ReadFile(root, "etc/hosts")
	nsswitch, _ := fs.ReadFile(root, "etc/nsswitch.conf")
	files := map[string]string{
		"etc/resolv.conf":   resolvConf,
		"etc/hosts":         loopbackHosts(string(hosts), hostname),
		"etc/nsswitch.conf": withPlainDNS(string(nsswitch)),
	}
	for _, pattern := range sshIncludes {
		paths, _ := fs.Glob(root, pattern)
		for _, path := range paths {
			if text, err := fs.ReadFile(root, path); err == nil {
				files[path] = string(text)
			}
		}
	}
	return files
}

// loopbackHosts keeps the lines of a hosts file that lead to loopback, and adds the machine's name. Any other name has to
// come to our DNS, or its connections would arrive without it.
func loopbackHosts(hosts, hostname string) string {
	var kept strings.Builder
	for line := range strings.Lines(hosts) {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		addr, err := netip.ParseAddr(fields[0])
		if err == nil && addr.IsLoopback() {
			kept.WriteString(strings.Join(fields, " ") + "\n")
		}
	}
	return kept.String() + "127.0.0.1 " + hostname + "\n"
}

// withPlainDNS changes an nsswitch.conf to ask no daemon for hosts.
func withPlainDNS(nsswitch string) string {
	var kept strings.Builder
	for line := range strings.Lines(nsswitch) {
		database, _, _ := strings.Cut(line, ":")
		if strings.TrimSpace(database) != "hosts" {
			kept.WriteString(line)
		}
	}
	return "hosts: files dns\n" + kept.String()
}
