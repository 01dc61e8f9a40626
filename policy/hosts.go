package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Hosts is a list of host patterns: "example.com" is that host, "*.example.com" is everything below it, "*" is every
// host, and each may end in ":PORT". Matching takes the same time however long the list. The zero Hosts is empty.
type Hosts struct{ set hostname.Set }

// Add adds patterns.
func (h *Hosts) Add(patterns ...string) error {
	for _, pattern := range patterns {
		if err := h.set.Add(pattern); err != nil {
			return err
		}
	}
	return nil
}

// Empty reports whether the list has no pattern.
func (h *Hosts) Empty() bool { return h.set.Empty() }

// systemHostNames are in every system's hosts file. Block lists in that format repeat them, and do not mean to block them.
var systemHostNames = []string{
	"localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0",
	"ip6-localhost", "ip6-loopback", "ip6-localnet", "ip6-mcastprefix",
	"ip6-allnodes", "ip6-allrouters", "ip6-allhosts",
}

// AddFile adds the patterns in a file: one on each line, or in hosts format, where an address comes first and is
// ignored. A "#" starts a comment.
func (h *Hosts) AddFile(path string) error {
	text, err := textfile.List.Read(path)
	if err != nil {
		return err
	}
	for line, words := range textfile.Fields(text) {
		if err := h.addLine(words); err != nil {
			return fmt.Errorf("%s:%d: %w", path, line, err)
		}
	}
	return nil
}

func (h *Hosts) addLine(words []string) error {
	if len(words) <= 1 {
		return h.Add(words...)
	}
	if _, err := netip.ParseAddr(words[0]); err != nil {
		return errors.New("want one pattern, or an address and then names")
	}
	names := slices.DeleteFunc(words[1:], func(name string) bool { return slices.Contains(systemHostNames, name) })
	return h.Add(names...)
}
