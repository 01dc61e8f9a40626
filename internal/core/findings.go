package core

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/proxydns"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// findings are what a client that does its own SVCB may know of a subject's records.
type findings struct {
	records  []proxydns.Record
	services []svcb.Record // those of records that are in ServiceMode, best first, with "." resolved
	alias    string        // the last alias target, if any
	ttl      uint32        // the longest
	anyHTTPS bool          // also if it was left out, so that a denied target does not cost the upgrade
}

// review ends a chain of records at the first denied name, and leaves out the services whose endpoint is denied.
func (s *subject) review(records []svcbresolve.Record) findings {
	var f findings
	for _, r := range records {
		if !s.permitsName(r.Name) {
			break
		}
		f.anyHTTPS = f.anyHTTPS || r.Type == dns.TypeHTTPS
		if r.Type != dns.TypeCNAME {
			record, _ := svcb.Unpack(r.Data) // the resolver returns none that is malformed
			if record.Target == "." && !record.IsAlias() {
				record.Target = r.Name // RFC 9460 §2.5.2
			}
			switch {
			case record.IsAlias():
				f.alias = record.Target
			case s.permitsTarget(record.Target, record.Port(s.asked.Port)):
				f.services = append(f.services, record)
			default:
				continue
			}
		}
		f.records = append(f.records, proxydns.Record(r))
		f.ttl = max(f.ttl, r.TTL)
	}
	return f
}

// meeting returns those of the conditions that hold, for a request that would connect over the transport.
func (f findings) meeting(conditions []proxydns.Condition, transport dial.Transports) []proxydns.Condition {
	holds := map[proxydns.Condition]bool{proxydns.AnyHTTPS: f.anyHTTPS}
	// The client may pick any record of the best priority.
	for _, record := range f.services {
		if record.Priority != f.services[0].Priority {
			break
		}
		if transport != dial.UDP && slices.Contains(record.ALPN(), "h3") {
			holds[proxydns.H3ALPN] = true
		}
		if record.Has(svcb.KeyECH) {
			holds[proxydns.ECHDefined] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(conditions), func(c proxydns.Condition) bool { return !holds[c] })
}
