package config

import (
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/policy"
)

// ruleFiles are the lists that a rule names. They are read after its other keys, since the action says how strictly.
type ruleFiles struct{ hosts, clients []string }

func (s *Settings) addRuleFiles(rule *policy.Rule, hosts *policy.Hosts, files ruleFiles) (err error) {
	if rule.Clients, err = s.withNetworkLists(rule.Clients, files.clients); err != nil {
		return err
	}
	return s.addHostLists(hosts, files.hosts, rule.Action)
}

func (s *Settings) addHostLists(hosts *policy.Hosts, paths []string, action policy.Action) error {
	for _, path := range paths {
		s.noteFile(path)
		list, err := s.lists.Hosts(path, action)
		if err != nil {
			return err
		}
		standsAlone := len(paths) == 1 && hosts.Empty() // then the warning is about the rule
		if list.Empty() && !standsAlone {
			s.warnf("the list %s is empty, so it matches nothing", path)
		}
		if action == policy.Deny {
			s.denyLists = append(s.denyLists, denyList{path: path, hasEntries: !list.Empty(), isTruncated: textfile.IsBlank(path)})
		}
		hosts.Include(list)
	}
	return nil
}

// A denyList is what a reload has to know of a file of hosts to deny.
type denyList struct {
	path        string
	hasEntries  bool
	isTruncated bool // it has not even a comment, as after a download that failed
}

// withNetworkLists returns networks and those in the files. A file that stands alone is not copied.
func (s *Settings) withNetworkLists(networks []netip.Prefix, paths []string) ([]netip.Prefix, error) {
	for _, path := range paths {
		s.noteFile(path)
		list, err := s.lists.Networks(path)
		if err != nil {
			return nil, err
		}
		if len(networks) > 0 {
			list = slices.Concat(networks, list)
		}
		networks = list
	}
	return networks, nil
}

// hostList is a list flag that adds its patterns to hosts.
func hostList(hosts *policy.Hosts, name, help string) *Flag {
	f := listFunc(name, "PATTERN", help, func(pattern string) error { return hosts.Add(pattern) })
	f.hosts = hosts
	return f
}

// A memo has what was made of each list in a YAML file, so that its aliases cost neither memory nor time.
type memo struct {
	hosts   map[*yaml.Node]*policy.Hosts
	folded  map[*yaml.Node][]node
	visited map[*yaml.Node]bool
}

func newMemo() *memo {
	return &memo{hosts: map[*yaml.Node]*policy.Hosts{}, folded: map[*yaml.Node][]node{}, visited: map[*yaml.Node]bool{}}
}

// isFirstVisit is true once for each node, however many aliases lead to it.
func (n node) isFirstVisit() bool {
	visited := n.memo.visited[n.Node]
	n.memo.visited[n.Node] = true
	return !visited
}

// shareHosts is setFlag for a hostList.
func (n node) shareHosts(f *Flag) error {
	if n.memo.hosts[n.Node] == nil {
		hosts := new(policy.Hosts)
		unshared := hostList(hosts, f.Name, f.Help)
		unshared.hosts = nil
		if err := n.setFlag(unshared); err != nil {
			return err
		}
		n.memo.hosts[n.Node] = hosts
	}
	f.hosts.Include(n.memo.hosts[n.Node])
	return nil
}
