package svcb

import (
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// SchemeDNS is the scheme of a DNS server's records (RFC 9461).
const SchemeDNS = "dns"

const plainDNSPort = 53

// dnsPorts has the default port of each protocol that carries DNS (RFC 9461 §4.2, RFC 9953 §3.2).
var dnsPorts = map[string]uint16{
	"dot": 853, "doq": 853,
	"http/1.1": 443, "h2": 443, "h3": 443,
	"coap": 5684, "co": 5684,
}

// ProtocolPort returns the port that a scheme gives to one protocol, or zero if the origin's port applies.
func ProtocolPort(scheme, alpn string) uint16 {
	if scheme != SchemeDNS {
		return 0
	}
	return dnsPorts[alpn]
}

// A Listener is a port of a record's target, and the protocols that the record promises there.
type Listener struct {
	Port uint16
	ALPN []string
}

// Listeners returns where a record's protocols are served. That is one port, unless the record has no port parameter and
// the scheme gives its protocols different defaults. alpn is the record's ALPN set, and may be empty.
func (r Record) Listeners(alpn []string, scheme string, originPort uint16) []Listener {
	if scheme != SchemeDNS || r.Has(KeyPort) || len(alpn) == 0 {
		return []Listener{{Port: r.Port(originPort), ALPN: alpn}}
	}
	var listeners []Listener
	for _, id := range alpn {
		port := ProtocolPort(scheme, id)
		if port == 0 {
			port = originPort
		}
		i := slices.IndexFunc(listeners, func(l Listener) bool { return l.Port == port })
		if i < 0 {
			i = len(listeners)
			listeners = append(listeners, Listener{Port: port})
		}
		listeners[i].ALPN = append(listeners[i].ALPN, id)
	}
	return listeners
}

// OriginOf returns the origin whose records have this owner name (§2.3, RFC 9461 §3.1).
func OriginOf(owner string) (scheme, host string, port uint16) {
	if host, ok := strings.CutPrefix(owner, "_dns."); ok {
		return SchemeDNS, host, plainDNSPort
	}
	return hostname.CutPrefix(owner)
}
