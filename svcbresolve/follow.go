package svcbresolve

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxCNAMEs = 16 // on the way to an address

// A recordSet is the end of a name's CNAME chain.
type recordSet struct {
	*dnscache.Answer                    // nil if pending
	question         dnsmsg.Question    // the last one asked
	via              []string           // the CNAME targets passed
	answers          []*dnscache.Answer // all on the way
	looped           bool
	protected        bool
	pending          bool
	started          time.Time // when the pending query did
}

// follow looks q up, and follows the CNAMEs that the answer leaves to the client.
func (p *pass) follow(q dnsmsg.Question, from *dnscache.Answer) recordSet {
	var set recordSet
	start := q.Name
	for {
		l := p.lookup(q, from, p.now)
		if l.answer != nil {
			l.answer = p.resolver.local.overrule(l.answer, q.Type)
		}
		p.traceLookup(q, l)
		set.Answer, set.question, set.protected = l.answer, q, l.protected
		if l.answer == nil {
			set.pending, set.started = true, l.query.Started
			return set
		}
		set.answers = append(set.answers, l.answer)
		if l.answer.Refresh.Before(p.validUntil) {
			p.validUntil = l.answer.Refresh
		}
		for _, cname := range l.answer.Chain {
			set.looped = cname.Target == start || slices.Contains(set.via, cname.Target)
			if set.via = append(set.via, cname.Target); set.looped || len(set.via) >= maxCNAMEs {
				set.Answer = &dnscache.Answer{Owner: cname.Target}
				return set
			}
		}
		if !l.answer.Unfinished() {
			return set
		}
		q.Name = l.answer.Owner
	}
}

func (p *pass) trace(step Step) { p.result.Trace = append(p.result.Trace, step) }

func (p *pass) note(name, text string) {
	step := Step{Action: ActionNote, Name: name, Reason: text}
	if !slices.Contains(p.result.Trace, step) {
		p.trace(step)
	}
}

func (p *pass) traceLookup(q dnsmsg.Question, l lookup) {
	if p.traced[q] {
		return
	}
	p.traced[q] = true
	step := Step{Action: ActionQuery, Name: q.Name, Type: dns.Type(q.Type).String(), Data: "no answer yet", Reason: l.source}
	a := l.answer
	switch {
	case a == nil:
		p.trace(step)
		return
	case l.abandoned:
		step.Data, step.Reason, step.Fault = "no answer in time", "went on without it", true
	case a.Stale:
		step.Data, step.Reason = summary(a), "stale, since DNS is down"
	default:
		step.Data, step.Authentic, step.Fault = summary(a), a.Authentic, a.Err != nil
	}
	p.trace(step)
	for _, cname := range a.Chain {
		if step := (Step{Action: ActionCNAME, Name: cname.Name, Type: "CNAME", Data: cname.Text()}); !slices.Contains(p.result.Trace, step) {
			p.trace(step)
		}
	}
}

func summary(a *dnscache.Answer) string {
	switch {
	case a.Err != nil:
		return a.Err.Error()
	case a.Rcode != dns.RcodeSuccess:
		return dns.RcodeToString[a.Rcode]
	case a.Unfinished():
		return "a CNAME"
	case len(a.Records) == 0:
		return "no records"
	}
	first := a.Records[0]
	texts := []string{strconv.Itoa(len(a.Records)), "records"}
	if first.Type == dns.TypeA || first.Type == dns.TypeAAAA {
		texts = nil
		for _, r := range a.Records[:min(len(a.Records), maxAddrs)] {
			texts = append(texts, r.Text())
		}
	} else if len(a.Records) == 1 {
		texts[1] = "record"
	}
	return fmt.Sprintf("%s, TTL %d", strings.Join(texts, " "), first.TTL)
}
