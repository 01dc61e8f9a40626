// Package hostlist reads lists of hosts and networks in the formats in which they are published: plain, hosts, Squid,
// Adblock and AdGuard, dnsmasq, Unbound and RPZ. Each line is recognised by its own shape, so formats may be mixed.
//
// A line is applied as its format defines it, or not at all. [Read] counts the lines that it could not apply, and
// [File.ForDeny] and [File.ForAllow] decide what that means.
package hostlist

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// A List is a set of hosts and addresses. It is never changed, so any number of rules may share it.
type List struct {
	entries    *[tierCount]tier
	partial    map[string][]partialEntry // by the pattern's host
	hasEntry   bool                      // other than exceptions
	hasAddress bool

	byAddress      bool // its addresses also judge where names lead
	isOfExceptions bool // it holds what its exceptions name
}

// A rank is the standing of an entry among those that match the same host.
type rank int

const (
	listed             rank = iota
	passed                  // a name server's exception, which beats a listed entry that is wider than itself
	excepted                // Adblock's exception, which beats every listed entry
	important               // beats those exceptions
	importantException      // beats everything
	tierCount
)

func (r rank) isException() bool { return r != listed && r != important }

// A tier is the entries of one rank.
type tier struct {
	names     hostname.Set
	networks  networkSet
	endpoints map[netip.AddrPort]bool // addresses that were given with a port
}

// A partialEntry is a domain without some of the domains in it. Unlike exceptions, those bind no other entry.
type partialEntry struct {
	hostname.Pattern
	spared []string
}

// Empty reports whether the list has no entry.
func (l *List) Empty() bool { return !l.hasEntry && !l.isOfExceptions }

// JudgesAddresses reports whether MatchAddr can be true.
func (l *List) JudgesAddresses() bool { return l.byAddress && l.hasAddress }

// Match reports whether the list holds the normal host, which may be an IP literal, on that port.
func (l *List) Match(host string, port uint16) bool {
	return l.entries[listed].names.Match("", port) || l.MatchNamed(host, port)
}

// MatchNamed is Match without the pattern "*".
func (l *List) MatchNamed(host string, port uint16) bool {
	addr, isLiteral := hostname.Addr(host)
	if isLiteral {
		return l.holdsAddr(netip.AddrPortFrom(addr, port))
	}
	return l.holds(func(r rank) int {
		closest := l.entries[r].names.Closest(host, port)
		if r == listed && closest == 0 && l.matchPartial(host, port) {
			return 1
		}
		return closest
	})
}

// ListsPort is Match with only the entries that name the port.
func (l *List) ListsPort(host string, port uint16) bool {
	addr, _ := hostname.Addr(host)
	entries := &l.entries[listed]
	named := entries.names.ListsPort(host, port) || entries.endpoints[netip.AddrPortFrom(addr, port)]
	return named && l.Match(host, port)
}

// MatchAddr reports whether the list holds an address that a name has led to.
func (l *List) MatchAddr(to netip.AddrPort) bool { return l.JudgesAddresses() && l.holdsAddr(to) }

func (l *List) holdsAddr(to netip.AddrPort) bool {
	return l.holds(func(r rank) int {
		if l.entries[r].endpoints[to] {
			return to.Addr().BitLen() + 1
		}
		return l.entries[r].networks.longestMatch(to.Addr()) + 1
	})
}

// holds weighs the ranks against each other. For each, closeness says how specific its best match is, or zero for none.
func (l *List) holds(closeness func(rank) int) bool {
	switch {
	case l.isOfExceptions:
		return closeness(passed) > 0 || closeness(excepted) > 0 || closeness(importantException) > 0
	case closeness(importantException) > 0:
		return false
	case closeness(important) > 0:
		return true
	}
	entry := closeness(listed)
	return entry > 0 && entry >= closeness(passed) && closeness(excepted) == 0
}

func (l *List) matchPartial(host string, port uint16) bool {
	covers := func(e partialEntry) bool { return e.covers(host, port) }
	for domain := host; domain != "" && l.partial != nil; _, domain, _ = strings.Cut(domain, ".") {
		if slices.ContainsFunc(l.partial[domain], covers) {
			return true
		}
	}
	return false
}

// covers reports whether the entry matches a host that is within its domain.
func (e partialEntry) covers(host string, port uint16) bool {
	scope := hostname.Below
	if host == e.Host {
		scope = hostname.Exact
	}
	isSpared := slices.ContainsFunc(e.spared, func(domain string) bool { return hostname.Within(host, domain) })
	return e.Scope&scope != 0 && (e.Port == 0 || e.Port == port) && !isSpared
}
