package launch

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/policy"
)

// maxDestinations is how many lines a summary has, and all that is kept in memory. Further denials are only counted.
const maxDestinations = 20

// Denials gathers what a command was denied. The zero value is ready, and Add may be called from any goroutine.
type Denials struct {
	mu       sync.Mutex
	tallies  []tally // in the order of their first denial
	unlisted int
}

type tally struct {
	policy.Denial
	count int
}

// Add counts a denial.
func (d *Denials) Add(denial policy.Denial) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.tallies, func(t tally) bool {
		return t.Host == denial.Host && t.Port == denial.Port && t.Decision == denial.Decision
	})
	switch {
	case i >= 0:
		d.tallies[i].count++
	case len(d.tallies) < maxDestinations:
		d.tallies = append(d.tallies, tally{denial, 1})
	default:
		d.unlisted++
	}
}

// A flag is one of --allow and --allow-net, with its value.
type flag struct{ name, value string }

// An Adviser finds the flags that would lift a denial, by trying them on the policy.
type Adviser struct {
	Policy  *policy.Policy
	AllowAt int // where among the rules those of --allow stand
	// Sources has, for allow and allow-net, the variable or the line of a file whose list that flag would replace.
	Sources map[string]string
}

// Summary returns a line for each destination, and none if nothing was denied.
func (d *Denials) Summary(adviser Adviser) []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	var lines, notes []string
	for _, t := range d.tallies {
		flags := adviser.flagsFor(t.Denial)
		lines = append(lines, t.describe()+": "+advice(t.Denial, flags))
		for _, f := range flags {
			source := adviser.Sources[f.name]
			note := fmt.Sprintf("--%s replaces the list of %s, so add to that list instead", f.name, source)
			if source != "" && !slices.Contains(notes, note) {
				notes = append(notes, note)
			}
		}
	}
	if d.unlisted > 0 {
		lines = append(lines, fmt.Sprintf("and %d more to other destinations; --access-log FILE records them all", d.unlisted))
	}
	return append(lines, notes...)
}

func (t tally) describe() string {
	text := "denied "
	if t.Decision.Action == policy.Report {
		text = "would deny "
	}
	text += hostname.Join(t.Host, t.Port)
	if t.count > 1 {
		text += fmt.Sprintf(" %d times", t.count)
	}
	if t.Decision.Rule != "" {
		text += " (" + t.Decision.Rule + ")"
	}
	return text
}

func advice(denial policy.Denial, flags []flag) string {
	if len(flags) > 0 {
		var words []string
		for _, f := range flags {
			words = append(words, "--"+f.name, shell.Quote(f.value))
		}
		return "allow it with " + strings.Join(words, " ")
	}
	switch {
	case denial.Decision.Rule == "":
		return denial.Reason
	case denial.Addr.IsUnspecified():
		return "that is no host's address; a DNS filter gives it to the names that it blocks"
	case denial.Decision.Rule == "deny":
		return "no flag beats --deny and --deny-file, so take it out of those"
	case denial.Decision.Rule == "deny-net":
		return "take " + denial.Addr.String() + " out of --deny-net"
	}
	return "no flag beats that rule, so change the rule"
}

// flagsFor returns the fewest flags with which the policy allows what was denied, or nothing if there are none.
func (a Adviser) flagsFor(denial policy.Denial) []flag {
	addrs := addressesOf(denial)
	lifts := func(p *policy.Policy) bool {
		denies := func(addr netip.Addr) bool { return !allows(p, denial.Request, netip.AddrPortFrom(addr, denial.Port)) }
		return !slices.ContainsFunc(addrs, denies)
	}
	hasOtherCause := lifts(a.Policy) // such as a name on the way, a rule's option, or the parent
	if hasOtherCause || denial.Addr.IsUnspecified() {
		return nil
	}
	byName := []flag{{"allow", patternOf(denial.Request)}}
	var byAddress []flag
	for _, addr := range addrs {
		if addr.IsValid() {
			byAddress = append(byAddress, flag{"allow-net", addr.String()})
		}
	}
	for _, flags := range [][]flag{byName, byAddress, slices.Concat(byName, byAddress)} {
		changed, err := a.policyWith(flags)
		if err == nil && lifts(changed) {
			return flags
		}
	}
	return nil
}

// addressesOf returns the addresses that a request has to be allowed. One that is not known yet is the zero address.
func addressesOf(denial policy.Denial) []netip.Addr {
	if hostname.Within(denial.Host, "localhost") { // its server may listen on either
		return loopbackAddrs
	}
	literal, _ := hostname.Addr(denial.Host)
	return []netip.Addr{cmp.Or(denial.Addr, literal)}
}

// patternOf leaves out the ports of the web, since a site that is allowed on one is soon needed on the other.
func patternOf(req policy.Request) string {
	const httpPort, httpsPort = 80, 443
	if req.Port == httpPort || req.Port == httpsPort {
		return req.Host
	}
	return hostname.Join(req.Host, req.Port)
}

func (a Adviser) policyWith(flags []flag) (*policy.Policy, error) {
	p := *a.Policy
	for _, f := range flags {
		if f.name == "allow-net" {
			network, err := hostname.ParseNetwork(f.value)
			if err != nil {
				return nil, err
			}
			p.Guard.Allow = append(slices.Clip(p.Guard.Allow), network)
			continue
		}
		hosts := new(policy.Hosts)
		if err := hosts.Add(f.value); err != nil {
			return nil, err
		}
		p.Rules = slices.Insert(slices.Clone(p.Rules), a.AllowAt, policy.Rule{Action: policy.Allow, Hosts: hosts})
	}
	return &p, nil
}

// allows reports whether a request passes, and is not reported. Its address may be the zero one.
func allows(p *policy.Policy, req policy.Request, to netip.AddrPort) bool {
	decision := p.Decide(req)
	if !to.IsValid() {
		return decision.Action == policy.Allow && !decision.NeedsAddress()
	}
	return decision.Action == policy.Allow && p.CheckAddr(req, to).Action == policy.Allow
}
