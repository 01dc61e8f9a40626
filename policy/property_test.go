package policy

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A journey is a request, and where DNS leads it.
type journey struct {
	req Request
	via []string
	to  netip.AddrPort
}

// everyJourney is few enough to try them all on each policy. Nothing is dialled.
func everyJourney() (all []journey) {
	for _, user := range []string{"", "ana"} {
		for _, host := range []string{"a.test", "x.a.test", "b.test"} {
			for _, via := range [][]string{nil, {"b.test"}} {
				for _, to := range []string{"127.0.0.1:443", "127.0.0.2:443", "127.0.0.2:8443", "127.0.1.1:443"} {
					all = append(all, journey{Request{User: user, Host: host, Port: 443}, via, netip.MustParseAddrPort(to)})
				}
			}
		}
	}
	return all
}

// strictest returns the strictest action of the three steps.
func (j journey) strictest(p *Policy) Action {
	byNames, _ := p.CheckNames(j.req, j.via, j.to.Port())
	actions := []Action{p.Decide(j.req).Action, byNames.Action, p.CheckAddr(j.req, j.to).Action}
	for _, action := range []Action{Deny, Report} {
		if slices.Contains(actions, action) {
			return action
		}
	}
	return Allow
}

var anyAction = rapid.SampledFrom([]Action{Report, Allow, Deny})

func ruleGenerator(t *testing.T) *rapid.Generator[Rule] {
	path := filepath.Join(t.TempDir(), "list")
	labtest.Check(t, os.WriteFile(path, []byte("b.test\n127.0.0.2"), 0o600))
	list, err := new(Lists).Hosts(path, Deny)
	labtest.Check(t, err)
	anyHosts := rapid.SampledFrom([]*Hosts{
		nil, list, hosts(t, "a.test"), hosts(t, "*.a.test"), hosts(t, ".a.test", "b.test"), hosts(t, "*"), hosts(t, "*:443", "b.test:8443"),
	})
	anyNetworks := rapid.SampledFrom([][]netip.Prefix{nil, nil, nil, networks("127.0.0.2/32"), networks("127.0.0.0/24")})
	return rapid.Custom(func(t *rapid.T) Rule {
		return Rule{
			Action:   anyAction.Draw(t, "action"),
			Users:    rapid.SampledFrom([][]string{nil, nil, {"ana"}, {"*"}}).Draw(t, "users"),
			Hosts:    anyHosts.Draw(t, "hosts"),
			Ports:    rapid.SampledFrom([][]PortRange{nil, nil, {{443, 443}}, {{8000, 9000}}, {{1, 9000}}}).Draw(t, "ports"),
			Networks: anyNetworks.Draw(t, "networks"),
		}
	})
}

func enforcing(p *Policy) *Policy {
	enforce := map[Action]Action{Allow: Allow, Report: Deny, Deny: Deny}
	strict := &Policy{Rules: slices.Clone(p.Rules), Unmatched: enforce[p.Unmatched], Guard: p.Guard}
	for i, rule := range p.Rules {
		strict.Rules[i].Action = enforce[rule.Action]
	}
	return strict
}

func TestReportPredictsEnforcementAndNeverBlocks(t *testing.T) {
	anyRules, journeys := rapid.SliceOfN(ruleGenerator(t), 0, 6), everyJourney()
	labtest.Property(t, func(t *rapid.T) {
		for range 20 {
			p := &Policy{Rules: anyRules.Draw(t, "rules"), Unmatched: anyAction.Draw(t, "unmatched"), Guard: Guard{AllowPrivate: true}}
			strict, without := enforcing(p), *p
			without.Rules = slices.DeleteFunc(slices.Clone(p.Rules), func(r Rule) bool { return r.Action == Report })
			for _, j := range journeys {
				got := j.strictest(p)
				if (got != Allow) != (j.strictest(strict) == Deny) {
					t.Fatalf("%+v: %s, but enforcing gives %s", j, got, j.strictest(strict))
				}
				if got == Deny && j.strictest(&without) != Deny {
					t.Fatalf("%+v is denied only with the report rules", j)
				}
			}
		}
	})
}

func TestCoveredRuleMatchesNothingElse(t *testing.T) {
	anyRule, journeys := ruleGenerator(t), everyJourney()
	covered := 0
	labtest.Property(t, func(t *rapid.T) {
		for range 20 {
			outer, inner := anyRule.Draw(t, "outer"), anyRule.Draw(t, "inner")
			if !outer.Covers(&inner) {
				continue
			}
			covered++
			for _, j := range journeys {
				matches := func(r *Rule) bool { return r.matches(j.req) && (r.Networks == nil || r.networksContain(j.to.Addr())) }
				if matches(&inner) && !matches(&outer) {
					t.Fatalf("only the covered rule matches %+v", j)
				}
			}
		}
	})
	labtest.Equal(t, fmt.Sprint(covered, " pairs are enough to show something"), covered > 100, true)
}
