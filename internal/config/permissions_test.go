package config

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// A draftLine is a line of a configuration file. Commenting out a line that grants, with those that are indented under
// it, takes a permission away.
type draftLine struct {
	text   string
	grants bool
}

type draft []draftLine

var (
	anyPattern = rapid.SampledFrom([]string{"a.test", "a.test:443", "a.test:8443", "'*.a.test'", "b.test", "'*'"})
	anyNetwork = rapid.SampledFrom([]string{"127.0.0.1", "127.0.0.2", "127.0.0.0/24"})
	anyUser    = rapid.SampledFrom([]string{"ana", "bo"})
	anyPort    = rapid.SampledFrom([]string{"443", "8443"})
)

// drawList may add a key with its items. isCondition says that the key narrows a rule, so that only its items grant.
func (d *draft) drawList(t *rapid.T, key string, items *rapid.Generator[string], grants, isCondition bool) {
	if rapid.IntRange(0, 2).Draw(t, key) > 0 {
		return
	}
	indent := ""
	if isCondition {
		indent = "    "
	}
	*d = append(*d, draftLine{indent + key + ":", grants && !isCondition})
	for _, item := range rapid.SliceOfNDistinct(items, 1, 3, rapid.ID).Draw(t, key) {
		*d = append(*d, draftLine{indent + "  - " + item, grants})
	}
}

func drawDraft(t *rapid.T) draft {
	d := draft{
		{text: "private: " + rapid.SampledFrom([]string{"auto", "deny"}).Draw(t, "private")},
		{text: "unmatched: " + rapid.SampledFrom([]string{"auto", "auto", "deny", "allow"}).Draw(t, "unmatched")},
	}
	d.drawList(t, "clients", anyNetwork, true, false)
	d.drawList(t, "allow", anyPattern, true, false)
	d.drawList(t, "allow-net", anyNetwork, true, false)
	d.drawList(t, "deny", anyPattern, false, false)
	d.drawList(t, "deny-net", anyNetwork, false, false)
	for i := range rapid.IntRange(0, 3).Draw(t, "rules") {
		if i == 0 {
			d = append(d, draftLine{text: "rules:"})
		}
		action := rapid.SampledFrom([]string{"allow", "deny"}).Draw(t, "action")
		grants := action == "allow"
		d = append(d, draftLine{"  - action: " + action, grants})
		d.drawList(t, "users", anyUser, grants, true)
		d.drawList(t, "hosts", anyPattern, grants, true)
		d.drawList(t, "ports", anyPort, grants, true)
		d.drawList(t, "networks", anyNetwork, grants, true)
	}
	return d
}

// without returns the file with line i, and what is under it, commented out. With a negative i it is whole.
func (d draft) without(i int) string {
	depth := func(line draftLine) int { return len(line.text) - len(strings.TrimLeft(line.text, " ")) }
	var text strings.Builder
	removing := false
	for j, line := range d {
		removing = j == i || removing && depth(line) > depth(d[i])
		if removing {
			text.WriteString("# ")
		}
		text.WriteString(line.text + "\n")
	}
	return text.String()
}

// A journey is a request, a name that DNS leads it through, and the address that it ends at.
type journey struct {
	policy.Request
	via, to string
}

// permitted returns the requests that the settings let through, of a few that cover the drafts' values. Nothing is dialled.
func permitted(s *Settings) map[journey]bool {
	p, journeys := s.Policy(), map[journey]bool{}
	for _, client := range []string{"127.0.0.1", "127.0.1.1"} {
		addr := netip.MustParseAddr(client)
		if len(s.Clients) > 0 && !hostname.InNetworks(s.Clients, addr) {
			continue
		}
		for _, user := range []string{"", "ana"} {
			for _, host := range []string{"a.test", "x.a.test", "c.test"} {
				for _, via := range []string{host, "b.test"} {
					for _, to := range []string{"127.0.0.1:443", "127.0.0.2:8443", "127.0.1.1:443"} {
						j := journey{policy.Request{Client: addr, User: user, Host: host, Port: 443}, via, to}
						if j.passes(p) {
							journeys[j] = true
						}
					}
				}
			}
		}
	}
	return journeys
}

func (j journey) passes(p *policy.Policy) bool {
	to := netip.MustParseAddrPort(j.to)
	byNames, _ := p.CheckNames(j.Request, []string{j.via}, to.Port())
	actions := []policy.Action{p.Decide(j.Request).Action, byNames.Action, p.CheckAddr(j.Request, to).Action}
	return !slices.Contains(actions, policy.Deny)
}

func TestRemovingAPermissionNeverGrantsAnother(t *testing.T) {
	dir := t.TempDir()
	narrowed := 0
	labtest.Property(t, func(rt *rapid.T) {
		d := drawDraft(rt)
		running := startWith(t, dir, d.without(-1))
		before := permitted(running.Settings)
		check := func(when, text string, s *Settings) {
			after := permitted(s)
			for j := range after {
				if !before[j] {
					rt.Fatalf("after %s, %+v is let through by\n%s", when, j, text)
				}
			}
			if len(after) < len(before) {
				narrowed++
			}
		}

		for i, line := range d {
			if !line.grants {
				continue
			}
			text, proxy := d.without(i), *running
			if proxy.reload(text) == nil {
				check("a reload", text, proxy.Settings)
			}
			// A start has no earlier settings to go by. A file without clients admits all, and one that has no trace of an
			// allow rule but a comment gets a warning.
			restarted, err := running.loader.Load(nil)
			if err == nil && line.text != "clients:" && !strings.Contains(warnings(restarted), "allows only in a comment") {
				check("a restart", text, restarted)
			}
		}
	})
	if narrowed == 0 {
		t.Error("no removal took anything away, so nothing was shown")
	}
}

func TestRuleThatCanNeverMatchGetsAWarning(t *testing.T) {
	for rules, hidden := range map[string]bool{
		"{action: allow}, {action: deny, hosts: a.test}":                                                  true,
		"{action: allow, hosts: '*'}, {action: deny, users: ana}":                                         true,
		"{action: report, hosts: .a.test}, {action: deny, hosts: [a.test, '*.x.a.test']}":                 true,
		"{action: deny, users: '*', ports: 1-99}, {action: allow, users: ana, ports: 80}":                 true,
		"{action: deny, networks: 10.0.0.0/8}, {action: allow, networks: 10.1.0.0/16}":                    true,
		"{action: deny}, {action: allow, networks: 10.1.0.0/16}":                                          true,
		"{action: allow}, {action: deny, networks: 10.1.0.0/16}":                                          false,
		"{action: allow, hosts: '*.a.test'}, {action: deny, hosts: .a.test}":                              false,
		"{action: allow, hosts: 'a.test:443'}, {action: deny, hosts: a.test}":                             false,
		"{action: allow, clients: 10.1.0.0/16}, {action: deny, clients: 10.0.0.0/8}":                      false,
		"{action: allow, users: ana, hosts: a.test}, {action: deny, users: [ana, bo], hosts: 'a.test:1'}": false,
	} {
		s := loadYAML(t, "rules: ["+rules+"]")
		labtest.Equal(t, rules, strings.Contains(warnings(s), "can never match"), hidden)
	}
	labtest.Contains(t, warnings(load(t, "deny=.a.test", "allow=x.a.test")), `"allow" can never match`)
}
