package hostlist

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// A File is a list as it was read, before it is known what it is for.
type File struct {
	path           string
	list           List
	namesNetworks  bool   // and not only single addresses
	oddNetwork     string // about the first network that may be meant as one address
	isPlainOrHosts bool   // no line is in another format

	count struct {
		entries, exceptions int
		names               int // among both of those
		words               int // among the names, those of one label
		skipped             int // lines
	}
	firstSkipped skippedLine
	// mustLoad is set if the file is a valid plain list when its cosmetic rules are read as names with comments. That is
	// how earlier releases read it, so its skipped lines are never an error.
	mustLoad bool
}

type skippedLine struct {
	number int
	text   string
	reason error
}

func (f *File) skip(number int, text string, reason error) {
	if f.count.skipped == 0 {
		f.firstSkipped = skippedLine{number, text, reason}
	}
	f.count.skipped++
}

// describe gives the line and its fault. What may be a password or a setting is not shown, since the file may be the wrong one.
func (s skippedLine) describe() string {
	isKnownForm := isAdblockRule(s.text) || isDnsmasqOption(s.text) || isUnboundOption(s.text) || errors.Is(s.reason, errCosmetic)
	mayBeSecret := !isKnownForm && strings.ContainsAny(strings.Replace(s.text, "://", "", 1), "@=:")
	if mayBeSecret {
		return fmt.Sprintf("a line (%v)", s.reason)
	}
	return fmt.Sprintf("%.80q (%v)", s.text, s.reason)
}

// Read reads a list. It fails if the file has content of which nothing can be used.
func Read(path string) (*File, error) {
	text, err := textfile.List.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is Read for text, as package textfile returns it.
func Parse(path, text string) (*File, error) {
	if isStructured(text) {
		return nil, fmt.Errorf("%s: this is not a list: the file looks like %s", path, guessFormat(text))
	}
	f, err := parse(path, text)
	if err != nil || f.count.skipped == 0 {
		return f, err
	}
	f.mustLoad = errors.Is(f.firstSkipped.reason, errCosmetic) && isPlainList(text)

	// Any text has a few lines of one word, and those do not make it a list.
	usable := f.count.entries + f.count.exceptions
	onlyStrayWords := f.count.entries <= f.count.words && usable < f.count.skipped
	if onlyStrayWords && !f.mustLoad {
		first := f.firstSkipped
		return nil, fmt.Errorf("%s:%d: cannot use %s, or any other line: the file looks like %s",
			path, first.number, first.describe(), guessFormat(text))
	}
	return f, nil
}

// isPlainList reports whether each line, up to any "#", is a pattern, or an address and patterns.
func isPlainList(text string) bool {
	isBad := func(word string) bool {
		pattern, err := hostname.ParsePattern(word)
		return err != nil || pattern.Scope == hostname.Domain
	}
	for _, words := range textfile.Fields(text) {
		if len(words) > 1 && !isAddr(words[0]) {
			return false
		}
		if slices.ContainsFunc(words[min(1, len(words)-1):], isBad) {
			return false
		}
	}
	return true
}

// ForDeny returns the list for a rule that denies. Lines that cannot be applied are left out, and counted in the warning.
func (f *File) ForDeny() (list *List, warning string, err error) {
	if f.hasOnlyExceptions() {
		return nil, "", f.errOnlyExceptions()
	}
	denied := f.list
	denied.byAddress = true
	return &denied, cmp.Or(f.skipWarning(), f.singleAddressWarning()), nil
}

// singleAddressWarning is for a list that earlier releases loaded too, and whose addresses stopped no name there.
func (f *File) singleAddressWarning() string {
	if !f.list.hasAddress || !f.isPlainOrHosts || f.namesNetworks {
		return ""
	}
	return f.path + " has addresses, which also stop the names that lead there; to confirm that, write one as a network, " +
		"with /32 or /128; to stop only requests that spell them out, move them to deny, or to the rule's hosts"
}

// ForAllow returns the list for a rule that allows. A line that cannot be applied is an error.
//
// Single addresses allow only requests that spell them out, as the same pattern does. They also allow the names that
// lead to them if the file has a network.
func (f *File) ForAllow() (list *List, warning string, err error) {
	if f.count.skipped > 0 && !f.mustLoad {
		return nil, "", f.errSkipped()
	}
	allowed := f.list
	allowed.byAddress = f.namesNetworks
	warning = cmp.Or(f.skipWarning(), f.oddNetworkWarning())
	switch {
	case f.hasOnlyExceptions(): // as allow lists for ad blockers are written
		allowed.isOfExceptions = true
		warning = f.path + " has only exceptions, so the hosts that they name are the ones allowed"
	case warning == "" && f.count.names == 0 && allowed.hasAddress && !allowed.byAddress:
		warning = f.path + " allows its addresses only in requests that spell them out; " +
			"write them as networks, with /32 or /128, to allow the names that lead there"
	}
	return &allowed, warning, nil
}

// ForAny returns the list for a rule whose action is not known. It takes only what is safe in any rule.
func (f *File) ForAny() (*List, error) {
	if f.hasOnlyExceptions() {
		return nil, f.errOnlyExceptions()
	}
	list, _, err := f.ForAllow()
	return list, err
}

// Networks returns the addresses and networks of a file that has nothing else. The slice must not be changed.
func (f *File) Networks() (networks []netip.Prefix, warning string, err error) {
	networks = f.list.entries[listed].networks.prefixes
	switch {
	case f.count.skipped > 0:
		return nil, "", f.errSkipped()
	case f.count.names > 0 || f.count.exceptions > 0 || f.list.entries[listed].endpoints != nil:
		return nil, "", fmt.Errorf("%s: want only addresses and networks, one on each line, and no names, ports or exceptions", f.path)
	case len(networks) == 0:
		return nil, "", fmt.Errorf("%s: the file has no address or network", f.path)
	}
	return networks, f.oddNetworkWarning(), nil
}

func (f *File) oddNetworkWarning() string {
	if f.oddNetwork == "" {
		return ""
	}
	return f.path + ": " + f.oddNetwork
}

func (f *File) hasOnlyExceptions() bool { return f.count.entries == 0 && f.count.exceptions > 0 }

func (f *File) errOnlyExceptions() error {
	return fmt.Errorf("%s: the file has only exceptions, and nothing that they apply to; "+
		"it looks like an allow list for AdGuard, dnsmasq, Unbound or RPZ", f.path)
}

func (f *File) errSkipped() error {
	return fmt.Errorf("%s:%d: cannot use %s", f.path, f.firstSkipped.number, f.firstSkipped.describe())
}

func (f *File) skipWarning() string {
	first := f.firstSkipped
	switch f.count.skipped {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("%s:%d: skipped 1 line that cannot be applied: %s", f.path, first.number, first.describe())
	}
	return fmt.Sprintf("%s:%d: skipped %d lines that cannot be applied, starting with %s",
		f.path, first.number, f.count.skipped, first.describe())
}
