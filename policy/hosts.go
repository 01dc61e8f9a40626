package policy

import (
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostlist"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Hosts is a list of host patterns: "example.com" is that host, "*.example.com" is everything below it, ".example.com"
// is both, "*" is every host, and each may end in ":PORT". Matching takes the same time however long the list. The zero
// Hosts is empty.
type Hosts struct {
	set    hostname.Set
	shared []*hostname.Set // of the Hosts that it includes
	lists  []*hostlist.List
}

// Add adds patterns.
func (h *Hosts) Add(patterns ...string) error {
	for _, pattern := range patterns {
		if err := h.set.Add(pattern); err != nil {
			return err
		}
	}
	return nil
}

// AddFile adds a list in any of the formats that [Lists] reads. It does not know what the list is for, so a line that
// cannot be applied is an error.
func (h *Hosts) AddFile(path string) error {
	file, err := hostlist.Read(path)
	if err != nil {
		return err
	}
	list, err := file.ForAny()
	if err != nil {
		return err
	}
	h.lists = append(h.lists, list)
	return nil
}

// Include adds all of other without copying it. Nothing may be added to other afterwards.
func (h *Hosts) Include(other *Hosts) {
	if !other.set.Empty() {
		h.shared = append(h.shared, &other.set)
	}
	h.shared = append(h.shared, other.shared...)
	h.lists = append(h.lists, other.lists...)
}

// Empty reports whether the list has no pattern.
func (h *Hosts) Empty() bool {
	hasEntries := func(list *hostlist.List) bool { return !list.Empty() }
	return h.set.Empty() && len(h.shared) == 0 && !slices.ContainsFunc(h.lists, hasEntries)
}

func (h *Hosts) match(host string, port uint16) bool {
	return h.set.Match(host, port) ||
		slices.ContainsFunc(h.shared, func(set *hostname.Set) bool { return set.Match(host, port) }) ||
		slices.ContainsFunc(h.lists, func(list *hostlist.List) bool { return list.Match(host, port) })
}

// matchNamed is match without the pattern "*".
func (h *Hosts) matchNamed(host string, port uint16) bool {
	return h.set.MatchNamed(host, port) ||
		slices.ContainsFunc(h.shared, func(set *hostname.Set) bool { return set.MatchNamed(host, port) }) ||
		slices.ContainsFunc(h.lists, func(list *hostlist.List) bool { return list.MatchNamed(host, port) })
}

// listsPort reports whether a pattern that matches the host names the port, whatever the others say. h may be nil.
func (h *Hosts) listsPort(host string, port uint16) bool {
	if h == nil {
		return false
	}
	inSet := func(set *hostname.Set) bool { return set.ListsPort(host, port) }
	inList := func(list *hostlist.List) bool { return list.ListsPort(host, port) }
	return inSet(&h.set) || slices.ContainsFunc(h.shared, inSet) || slices.ContainsFunc(h.lists, inList)
}

// judgesAddresses reports whether a list has addresses that judge where names lead. The receiver may be nil.
func (h *Hosts) judgesAddresses() bool {
	return h != nil && slices.ContainsFunc(h.lists, (*hostlist.List).JudgesAddresses)
}

// matchAddr reports whether a list holds the address, or the IPv4 address that is embedded in it.
func (h *Hosts) matchAddr(addr netip.Addr, port uint16) bool {
	embedded := embeddedIPv4(addr)
	isListed := func(addr netip.Addr) bool {
		to := netip.AddrPortFrom(addr, port)
		return slices.ContainsFunc(h.lists, func(list *hostlist.List) bool { return list.MatchAddr(to) })
	}
	return isListed(addr) || (embedded.IsValid() && isListed(embedded))
}
