package policy

import (
	"net/netip"
	"os"

	"github.com/svcbproxy/svcbproxy/internal/base/hostlist"
)

// Lists reads the lists of one configuration. A file is read and held once, however many rules name it. The zero Lists
// is ready for use.
//
// The format is recognised from the content: plain, hosts, Squid, Adblock and AdGuard, dnsmasq, Unbound or RPZ.
type Lists struct {
	// OnWarning, if it is set, is told once of each list that cannot be applied as it stands.
	OnWarning func(warning string)

	files  []listFile
	warned map[string]bool
}

type listFile struct {
	info os.FileInfo
	*hostlist.File
}

// Hosts returns a list for a rule with the given action. A line that cannot be applied is an error if the action is
// Allow, and is otherwise skipped with a warning.
//
// Addresses and networks in the list also judge where names lead, as [Rule.Networks] do. For Allow that takes a list
// with a network in it, and a rule without options.
func (l *Lists) Hosts(path string, action Action) (*Hosts, error) {
	file, err := l.read(path)
	if err != nil {
		return nil, err
	}
	use := file.ForDeny
	if action == Allow {
		use = file.ForAllow
	}
	list, warning, err := use()
	if err != nil {
		return nil, err
	}
	l.warn(warning)
	return &Hosts{lists: []*hostlist.List{list}}, nil
}

// Networks returns a list that has addresses or networks, and nothing else. The result must not be changed.
func (l *Lists) Networks(path string) ([]netip.Prefix, error) {
	file, err := l.read(path)
	if err != nil {
		return nil, err
	}
	networks, warning, err := file.Networks()
	l.warn(warning)
	return networks, err
}

func (l *Lists) read(path string) (*hostlist.File, error) {
	info, _ := os.Stat(path) // reading gives the error
	for _, earlier := range l.files {
		if os.SameFile(earlier.info, info) {
			return earlier.File, nil
		}
	}
	file, err := hostlist.Read(path)
	if err != nil {
		return nil, err
	}
	l.files = append(l.files, listFile{info, file})
	return file, nil
}

func (l *Lists) warn(warning string) {
	if warning == "" || l.OnWarning == nil || l.warned[warning] {
		return
	}
	if l.warned == nil {
		l.warned = map[string]bool{}
	}
	l.warned[warning] = true
	l.OnWarning(warning)
}
