package hostlist

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// readPlain reads one pattern or network, as in our own lists and in Squid's.
func (p *parser) readPlain(words []string) error {
	isSpacedRange := len(words) == 3 && words[1] == "-" && isAddr(words[0])
	switch {
	case isSpacedRange:
		return p.addWord(strings.Join(words, ""))
	case len(words) > 1:
		return errors.New("want one pattern, or an address and then names")
	case p.adblock.isFilterList && isURLFragment(words[0]):
		return errPath
	}
	return p.addWord(words[0])
}

func (p *parser) addWord(word string) error {
	if !startsNetwork(word) {
		return p.addPattern(listed, word)
	}
	networks, err := parseNetworks(word)
	if len(networks) > 1 {
		p.used.fromRanges += len(networks)
	}
	if len(networks) == 1 && p.oddNetwork == "" && hasHostBits(word) {
		p.oddNetwork = fmt.Sprintf("%s is the whole network %s; for one address, leave the length out", word, networks[0])
	}
	for _, network := range networks {
		p.addNetwork(listed, network)
		p.namesNetworks = true
	}
	return err
}

// systemHostNames are in every system's hosts file. Block lists in that format repeat them, and do not mean to block them.
var systemHostNames = []string{
	"localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0",
	"ip6-localhost", "ip6-loopback", "ip6-localnet", "ip6-mcastprefix",
	"ip6-allnodes", "ip6-allrouters", "ip6-allhosts",
}

func isHostsLine(words []string) bool {
	if len(words) < 2 || words[1] == "-" && len(words) == 3 && isAddr(words[2]) {
		return false
	}
	isRecord := words[len(words)-1] == "." // of a policy zone
	return !isRecord && (words[0] == "0.0.0.0" || words[0] == "0" || isAddr(words[0]))
}

// readHosts reads an address, which is ignored, and names. One bad name does not cost the others.
func (p *parser) readHosts(words []string) error {
	// Some lists of addresses give each a score.
	isScored := len(words) == 2 && strings.Trim(words[1], "0123456789") == "" && !isSinkhole(words[0])
	if isScored {
		return p.addPattern(listed, words[0])
	}
	var firstErr error
	for _, name := range words[1:] {
		if slices.Contains(systemHostNames, name) {
			continue
		}
		err := p.addPattern(listed, name)
		firstErr = cmp.Or(firstErr, err)
	}
	return firstErr
}

func isSquidACL(words []string) bool { return len(words) > 3 && strings.EqualFold(words[0], "acl") }

// readSquidACL reads "acl NAME TYPE VALUE...". The lines must all be of one ACL, since another may have the opposite purpose.
func (p *parser) readSquidACL(words []string) error {
	p.isPlainOrHosts = false
	name, kind, values := words[1], strings.ToLower(words[2]), words[3:]
	if kind != "dstdomain" && kind != "dst" {
		return errors.New("a Squid ACL of another type than dstdomain or dst")
	}
	p.squidACL = cmp.Or(p.squidACL, name)
	if name != p.squidACL {
		return errors.New("a second Squid ACL; give each a file of its own")
	}
	var firstErr error
	for _, value := range values {
		isOption := value[0] == '-'
		if !isOption {
			firstErr = cmp.Or(firstErr, p.addWord(value))
		}
	}
	return firstErr
}
