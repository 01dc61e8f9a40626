package svcbresolve

import (
	"errors"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxCNAMEs = 16 // on the way to an address

// A recordSet is the RRset at the end of a name's CNAME chain.
type recordSet struct {
	*dnscache.Answer // the last answer; nil if pending

	name      string             // where the chain starts
	question  dnsmsg.Question    // the last question
	via       []string           // the CNAME targets that were followed
	answers   []*dnscache.Answer // every answer along the chain
	looped    bool               // the CNAMEs form a loop
	local     bool               // the first question was answered without DNS
	protected bool               // the last question goes over encrypted DNS
	pending   bool               // the last query is still running
	query     *dnscache.Query    // that query
}

// hasData reports whether the look-up has ended with records, or at least with a CNAME.
func (set recordSet) hasData() bool {
	return set.Answer != nil && (len(set.Records) > 0 || len(set.via) > 0)
}

func (set recordSet) hasAddresses() bool {
	return set.Answer != nil && len(set.Records) > 0 && set.question.IsAddress()
}

// replyError returns the server's reply if that reported a failure, and otherwise nil.
func (set recordSet) replyError() *dnscache.ReplyError {
	if set.Answer == nil {
		return nil
	}
	reply, _ := errors.AsType[*dnscache.ReplyError](set.Err)
	return reply
}

// reasons returns the Extended DNS Errors of the last reply.
func (set recordSet) reasons() dnsmsg.ExtendedErrors {
	if reply := set.replyError(); reply != nil {
		return reply.Reasons
	}
	if set.Answer == nil {
		return nil
	}
	return set.Reasons
}

// previous returns what a pending look-up gave the last time, however long ago. Its Answer is nil if that is unknown.
func (set recordSet) previous() recordSet {
	if set.query.Previous == nil {
		return recordSet{}
	}
	old := set.query.Previous
	previous := recordSet{Answer: old, name: set.name, question: set.question, answers: []*dnscache.Answer{old}}
	for _, cname := range old.Chain {
		previous.via = append(previous.via, cname.Target)
	}
	return previous
}

// followCNAMEs looks q up, and follows any CNAMEs that the server did not follow itself. referrer is the answer that
// pointed to q's name, or nil.
func (p *pass) followCNAMEs(q dnsmsg.Question, referrer *dnscache.Answer) recordSet {
	set := recordSet{name: q.Name}
	for {
		l := p.lookup(q, referrer)
		set.local = set.local || (l.local && set.answers == nil)
		if l.answer != nil {
			l.answer = p.local.overrideCNAMEs(l.answer, q.Type)
		}
		p.traceLookup(q, l)
		set.Answer, set.question, set.protected = l.answer, q, l.protected
		if l.answer == nil {
			set.pending, set.query = true, l.query
			return set
		}
		set.answers = append(set.answers, l.answer)
		if l.answer.Refresh.Before(p.validUntil) {
			p.validUntil = l.answer.Refresh
		}
		for _, cname := range l.answer.Chain {
			set.looped = cname.Target == set.name || slices.Contains(set.via, cname.Target)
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
