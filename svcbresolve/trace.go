package svcbresolve

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

func (p *pass) trace(step Step) { p.result.Trace = append(p.result.Trace, step) }

// traceOnce adds step unless the trace already has it.
func (p *pass) traceOnce(step Step) {
	if !slices.Contains(p.result.Trace, step) {
		p.trace(step)
	}
}

func (p *pass) note(name, text string) {
	p.traceOnce(Step{Action: ActionNote, Name: name, Reason: text})
}

// traceLookup adds a look-up and its CNAMEs to the trace, the first time that the pass uses it.
func (p *pass) traceLookup(q dnsmsg.Question, l lookup) {
	if p.traced[q] {
		return
	}
	p.traced[q] = true
	p.trace(queryStep(q, l))
	if l.answer == nil {
		return
	}
	for _, cname := range l.answer.Chain {
		p.traceOnce(Step{Action: ActionCNAME, Name: cname.Name, Type: "CNAME", Data: cname.Text()})
	}
}

func queryStep(q dnsmsg.Question, l lookup) Step {
	step := Step{Action: ActionQuery, Name: q.Name, Type: dns.Type(q.Type).String(), Reason: l.source}
	switch {
	case l.answer == nil:
		step.Data = "no answer yet"
	case l.abandoned:
		step.Data = "no answer in time"
		step.Reason = "went on without it"
		step.Fault = true
	case l.answer.Stale != nil:
		step.Data = summarize(l.answer) + l.answer.Reasons.Suffix()
		step.Reason = "stale, since DNS is down: " + l.answer.Stale.Error()
	default:
		step.Data = summarize(l.answer) + l.answer.Reasons.Suffix()
		step.Authentic = l.answer.Authentic
		step.Fault = l.answer.Err != nil
	}
	return step
}

// summarize describes an answer in a few words.
func summarize(a *dnscache.Answer) string {
	switch {
	case a.Err != nil:
		return a.Err.Error()
	case a.Rcode != dns.RcodeSuccess:
		return dns.RcodeToString[a.Rcode]
	case a.EndsInCNAME():
		return "a CNAME"
	case len(a.Records) == 0:
		return "no records"
	}
	first := a.Records[0]
	switch {
	case first.IsAddress():
		var addrs []string
		for _, r := range a.Records[:min(len(a.Records), maxAddrs)] {
			addrs = append(addrs, r.Text())
		}
		return fmt.Sprintf("%s, TTL %d", strings.Join(addrs, " "), first.TTL)
	case len(a.Records) == 1:
		return fmt.Sprintf("1 record, TTL %d", first.TTL)
	default:
		return fmt.Sprintf("%d records, TTL %d", len(a.Records), first.TTL)
	}
}

// step returns a step about one record of the set.
func (set recordSet) step(action Action, data, reason string) Step {
	recordType := dns.Type(set.question.Type).String()
	return Step{Action: action, Name: set.Owner, Type: recordType, Data: data, Reason: reason}
}

// faultStep returns a step that skips a record because the zone is wrong.
func (set recordSet) faultStep(data, reason string) Step {
	step := set.step(ActionSkip, data, reason)
	step.Fault = true
	return step
}
