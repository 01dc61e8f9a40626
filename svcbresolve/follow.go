package svcbresolve

import (
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxCNAMEs = 16 // on the way to an address

// A recordSet is the RRset at the end of a name's CNAME chain.
type recordSet struct {
	*dnscache.Answer // the last answer; nil if pending

	question  dnsmsg.Question    // the last question
	via       []string           // the CNAME targets that were followed
	answers   []*dnscache.Answer // every answer along the chain
	looped    bool               // the CNAMEs form a loop
	protected bool               // the last question goes over encrypted DNS
	pending   bool               // the last query is still running
	startedAt time.Time          // when that query started
}

// followCNAMEs looks q up, and follows any CNAMEs that the server did not follow itself. referrer is the answer that
// pointed to q's name, or nil.
func (p *pass) followCNAMEs(q dnsmsg.Question, referrer *dnscache.Answer) recordSet {
	var set recordSet
	start := q.Name
	for {
		l := p.lookup(q, referrer, p.now)
		if l.answer != nil {
			l.answer = p.resolver.local.overrideCNAMEs(l.answer, q.Type)
		}
		p.traceLookup(q, l)
		set.Answer, set.question, set.protected = l.answer, q, l.protected
		if l.answer == nil {
			set.pending, set.startedAt = true, l.query.Started
			return set
		}
		set.answers = append(set.answers, l.answer)
		if l.answer.Refresh.Before(p.validUntil) {
			p.validUntil = l.answer.Refresh
		}
		for _, cname := range l.answer.Chain {
			set.looped = cname.Target == start || slices.Contains(set.via, cname.Target)
			set.via = append(set.via, cname.Target)
			if set.looped || len(set.via) >= maxCNAMEs {
				set.Answer = &dnscache.Answer{Owner: cname.Target}
				return set
			}
		}
		if !l.answer.EndsInCNAME() {
			return set
		}
		q.Name = l.answer.Owner
	}
}
