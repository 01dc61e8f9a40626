package sysdns

import (
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Sources is what the "hosts" line of nsswitch.conf(5) says. The zero value is "files dns".
type Sources struct {
	HostsFile HostsFileUse
	NoDNS     bool
	// Foreign lists the sources that only the C library's plug-ins can read, such as mdns4_minimal and libvirt.
	Foreign []string

	hostname string // the machine's own, which the source myhostname knows
}

// A HostsFileUse says when the hosts file is consulted.
type HostsFileUse int

// The uses.
const (
	HostsFirst        HostsFileUse = iota
	HostsAfterDNS                  // when DNS gives no address
	HostsAfterFailure              // when DNS does not answer
	HostsNever
)

// resolvedSource is systemd-resolved's plug-in.
const resolvedSource = "resolve"

// A source is one entry of the line.
type source struct {
	name          string
	endsIfMissing bool // when it knows that a name does not exist, the later sources are not asked
}

var (
	hostsLine     = regexp.MustCompile(`(?m)^[ \t]*hosts[ \t]*:([^#\n]*)`)
	sourceEntry   = regexp.MustCompile(`([^\s\[\]]+)\s*(?:\[([^\]]*)\])?`)
	statusActions = regexp.MustCompile(`(!?)([a-z]+)\s*=\s*([a-z]+)`)
)

// parseSourceList returns the entries of the last "hosts" line.
func parseSourceList(nsswitch string) []source {
	lines := hostsLine.FindAllStringSubmatch(nsswitch, -1)
	if lines == nil {
		return nil
	}
	var list []source
	for _, entry := range sourceEntry.FindAllStringSubmatch(lines[len(lines)-1][1], -1) {
		s := source{name: entry[1]}
		for _, rule := range statusActions.FindAllStringSubmatch(strings.ToLower(entry[2]), -1) {
			negated, status, action := rule[1] == "!", rule[2], rule[3]
			coversNotFound := (status == "notfound") != negated
			if coversNotFound {
				s.endsIfMissing = action == "return"
			}
		}
		list = append(list, s)
	}
	return list
}

// parseSources reads nsswitch.conf. It also reports whether the C library asks systemd-resolved in place of DNS, given
// whether that is running.
func parseSources(nsswitch string, resolvedRuns bool) (s Sources, viaResolved bool) {
	list := parseSourceList(nsswitch)
	if list == nil {
		return Sources{}, false
	}
	s = Sources{HostsFile: HostsNever, NoDNS: true}
	nextUse := HostsFirst // of a "files" entry that is still to come
	for _, entry := range list {
		switch {
		case entry.name == "files":
			s.HostsFile = min(s.HostsFile, nextUse)
			if entry.endsIfMissing {
				return s, viaResolved
			}
		case entry.name == "dns":
			s.NoDNS = false
			nextUse = HostsAfterDNS
			if entry.endsIfMissing {
				nextUse = HostsAfterFailure
			}
		case entry.name == resolvedSource && resolvedRuns && s.NoDNS:
			s.NoDNS, viaResolved = false, true
			s.HostsFile = HostsFirst // systemd-resolved reads the hosts file itself
		default:
			s.Foreign = append(s.Foreign, entry.name)
		}
	}
	// Where systemd-resolved would be asked but cannot be reached, resolv.conf is the nearest thing to it.
	s.NoDNS = s.NoDNS && !slices.Contains(s.Foreign, resolvedSource)
	return s, viaResolved
}

func isMulticastDNS(source string) bool { return strings.HasPrefix(source, "mdns") }

// Explain says why other programs may have an address for a name that DNS does not know. It returns "" if the sources
// give no reason to think so.
func (s Sources) Explain(name string) string {
	var relevant []string
	for _, source := range s.Foreign {
		if s.mayKnow(source, name) {
			relevant = append(relevant, source)
		}
	}
	switch {
	case relevant != nil:
		return "other programs also ask " + strings.Join(relevant, ", ") + " (nsswitch.conf), which svcbproxy cannot"
	case s.NoDNS:
		return "nsswitch.conf turns DNS off"
	}
	return ""
}

// mayKnow reports whether name is of the kind that a source has addresses for.
func (s Sources) mayKnow(source, name string) bool {
	switch {
	case isMulticastDNS(source):
		return hostname.Within(name, "local")
	case source == "myhostname":
		return strings.EqualFold(name, s.hostname) || name == "_gateway" || name == "_outbound"
	}
	return true
}
