package interop

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var scenarioCount = flag.Uint64("scenarios", 48, "how many scenarios TestAgreesWithGlibc draws, from -seed on")

// A scenario is a host to reach, from a machine with these name servers.
type scenario struct {
	host    string
	machine machine // its resolv.conf lacks the servers and the time-out
	servers []nameserver
}

var serverNetworks atomic.Int32

// start starts the servers at addresses of their own, and returns the machine that uses them.
func (s scenario) start(t testing.TB, timeout int) machine {
	m := s.machine
	network := serverNetworks.Add(1)
	for i, server := range s.servers {
		ip := fmt.Sprintf("127.%d.%d.%d", 1+network/256, network%256, i+1)
		server.number = i + 1
		server.start(t, ip)
		m.resolvConf += "nameserver " + ip + "\n"
	}
	m.resolvConf += fmt.Sprintf("options timeout:%d\n", timeout)
	return m
}

// check gives judge what getaddrinfo found, and what the proxy reached: with an empty cache, and again through the other
// door. A busy machine can miss a time-out of one second, so a scenario fails only if it does with longer ones too.
func (s scenario) check(t *testing.T, tunnelFirst bool, judge func(addrs []string, reached string) bool) {
	for _, timeout := range []int{1, 2, 4} {
		m := s.start(t, timeout)
		addrs := m.getent(t, s.host)
		p := m.startProxy(t)
		reached := p.reach(s.host, tunnelFirst)
		if judge(addrs, reached) && len(addrs) > 0 {
			reached = p.reach(s.host, !tunnelFirst)
		}
		t.Logf("timeout:%d: getaddrinfo gives %v, and the proxy %q", timeout, addrs, reached)
		if judge(addrs, reached) {
			return
		}
	}
	t.Errorf("%s on %q\nwith the servers %v", s.host, s.machine, s.servers)
}

// A generator draws scenarios.
type generator struct{ *rand.Rand }

func oneOf[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

var searchDomains = []string{"a.test", "b.test", "c.test"}

func (g generator) scenario() scenario {
	name := oneOf(g, "app", "app", "app.x", "app.x.y")
	s := scenario{host: name + oneOf(g, "", "", "", "", "."), machine: g.machine(name)}
	if strings.HasSuffix(s.host, ".") {
		s.machine.hosts = "" // a deliberate difference
	}
	if g.oneIn(8) {
		s.host = strings.ToUpper(s.host)
	}
	names := []string{name}
	for _, domain := range searchDomains {
		names = append(names, name+"."+domain)
	}
	overTCP := g.oneIn(10)
	if overTCP {
		s.machine.resolvConf += "options use-vc\n"
	}
	count := oneOf(g, 1, 1, 2, 2, 2, 3, 4)
	for i := range count {
		server := nameserver{closed: g.oneIn(12), noEDNS: g.oneIn(10)}
		for _, name := range names {
			e := g.entry(name)
			for differsDeliberately(e, overTCP, i == count-1) {
				e = g.entry(name)
			}
			server.entries = append(server.entries, e)
		}
		s.servers = append(s.servers, server)
	}
	return s
}

func (g generator) machine(name string) machine {
	m := machine{
		hostname: oneOf(g, "box", "box", "box.b.test"),
		sources:  oneOf(g, "files dns", "files dns", "files dns", "dns files", "dns", "dns [NOTFOUND=return] files", "files absent dns"),
		hostConf: oneOf(g, "", "multi on\n"),
	}
	for range g.IntN(3) {
		m.resolvConf += oneOf(g, "search ", "search ", "search\t", "domain ", "# search ", " search ") + g.domains() + "\n"
	}
	m.resolvConf += "options " + oneOf(g, "attempts:1 ", "attempts:1 ", "") + g.option() + " " + g.option() + "\n"
	if g.oneIn(8) {
		m.env = append(m.env, "LOCALDOMAIN="+g.domains())
	}
	if g.oneIn(8) {
		m.env = append(m.env, "RES_OPTIONS="+g.option())
	}
	if g.oneIn(12) {
		m.aliases = "app app.c.test\n"
	}
	for i := range oneOf(g, 0, 0, 0, 1, 2) {
		listed := oneOf(g, name, strings.ToUpper(name), name+".a.test", "other "+name, "other # "+name)
		m.hosts += fmt.Sprintf(oneOf(g, "127.201.0.%d %s\n", "fd00::201:%d\t%s\n"), i+1, listed)
	}
	return m
}

func (g generator) domains() string {
	var list []string
	for _, i := range g.Perm(len(searchDomains))[:1+g.IntN(len(searchDomains))] {
		list = append(list, searchDomains[i]+oneOf(g, "", "", "", "."))
	}
	if g.oneIn(10) {
		list = slices.Insert(list, g.IntN(len(list)+1), ".")
	}
	return strings.Join(list, " ")
}

func (g generator) option() string {
	return oneOf(g, "", "", "", "ndots:0", "ndots:2", "ndots:5", "no-tld-query", "trust-ad", "inet6", "no-aaaa", "unknown")
}

func (g generator) entry(name string) entry {
	e := every(name, g.reaction())
	if e.a.givesAddress() && g.oneIn(2) {
		e.aaaa = noData
	}
	if g.oneIn(4) {
		*oneOf(g, &e.a, &e.aaaa) = g.reaction()
	}
	if g.oneIn(3) {
		e.https = g.reaction()
	}
	return e
}

func (g generator) reaction() reaction {
	if g.oneIn(2) {
		return oneOf(g, address, nxdomain, nxdomain, noData, servfail)
	}
	return oneOf(g, slow, truncated, viaCNAME, onlyCNAME, referral, silence, servfail, refused, notimp, formerr, notauth)
}

// differsDeliberately reports whether an entry could show one of the differences that docs/system-dns.md lists.
func differsDeliberately(e entry, overTCP, lastServer bool) bool {
	either := func(r reaction) bool { return e.a == r || e.aaaa == r }
	failsOverTCP := (overTCP || either(truncated)) && (e.a.passesOn() || e.aaaa.passesOn())
	familiesPart := !lastServer && e.a.passesOn() != e.aaaa.passesOn() && !e.a.givesAddress()
	silentForA := e.a == silence && e.aaaa.givesAddress()
	lateIPv6 := e.a == nxdomain && (e.aaaa == slow || e.aaaa == truncated)
	return failsOverTCP || familiesPart || silentForA || lateIPv6
}

func TestAgreesWithGlibc(t *testing.T) {
	if !enterNamespace(t, fmt.Sprint("-scenarios=", *scenarioCount), fmt.Sprint("-seed=", *firstSeed)) {
		return
	}
	for seed := *firstSeed; seed < *firstSeed+*scenarioCount; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			g := generator{rand.New(rand.NewPCG(seed, 0))}
			g.scenario().check(t, g.oneIn(2), agrees)
		})
	}
}

// TestEachPairOfRepliesAgreesWithGlibc gives the first search domain each pair of reactions to A and AAAA. The address
// that is reached shows how the search went on.
func TestEachPairOfRepliesAgreesWithGlibc(t *testing.T) {
	if !enterNamespace(t) {
		return
	}
	reactions := []reaction{address, onlyCNAME, noData, nxdomain, servfail, refused, formerr, referral, silence}
	for _, a := range reactions {
		for _, aaaa := range reactions {
			first := entry{"app.a.test", a, aaaa, noData}
			if differsDeliberately(first, false, true) {
				continue
			}
			t.Run(fmt.Sprint(a, ", ", aaaa), func(t *testing.T) {
				t.Parallel()
				server := nameserver{entries: []entry{first, every("app.b.test", address), every("app", address)}}
				scenario{"app", plainMachine("search a.test b.test\noptions attempts:1\n"), []nameserver{server}}.check(t, false, agrees)
			})
		}
	}
}

// docs/system-dns.md gives the reason for each.
func TestDeliberateDifferencesFromGlibc(t *testing.T) {
	if !enterNamespace(t) {
		return
	}
	const host = "app.test"
	serving := func(a, aaaa reaction) nameserver { return nameserver{entries: []entry{{host, a, aaaa, noData}}} }
	healthy := serving(address, noData)
	knowsOnion := nameserver{entries: []entry{{"app.onion", address, noData, noData}}}
	plain, overTCP, withHosts := plainMachine("options attempts:1\n"), plainMachine("options use-vc\n"), plainMachine("")
	withHosts.hosts = "127.201.0.1 " + host + "\n"
	for name, tt := range map[string]struct {
		scenario
		glibc, proxy string
	}{
		"final dot":    {scenario{host + ".", withHosts, []nameserver{healthy}}, "127.200.1.1", "127.201.0.1"},
		"A alone":      {scenario{host, plain, []nameserver{serving(servfail, noData), healthy}}, "", "127.200.2.1"},
		"AAAA alone":   {scenario{host, plain, []nameserver{serving(noData, servfail), serving(noData, address)}}, "", "fd00::2:1"},
		"silent for A": {scenario{host, plain, []nameserver{serving(silence, address)}}, "", "fd00::1:1"},
		"TCP":          {scenario{host, overTCP, []nameserver{serving(servfail, servfail), healthy}}, "", "127.200.2.1"},
		"onion":        {scenario{"app.onion", plain, []nameserver{knowsOnion}}, "127.200.1.1", "Tor"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tt.check(t, false, func(addrs []string, reached string) bool {
				return strings.Join(addrs, " ") == tt.glibc && strings.HasSuffix(reached, tt.proxy)
			})
		})
	}
}

func TestFinalDotStopsTheSearchAtEveryDoor(t *testing.T) {
	if !enterNamespace(t) {
		return
	}
	const asIs, searched = "127.200.1.1", "127.200.1.2"
	server := nameserver{entries: []entry{{"app.test", address, noData, noData}, {"app.test.a.test", address, noData, noData}}}
	m := scenario{machine: plainMachine("search a.test\noptions ndots:5\n"), servers: []nameserver{server}}.start(t, 30)
	p := m.startProxy(t)
	for _, door := range [][]string{{"-x", p.addr}, {"-p", "-x", p.addr}, {"--socks5-hostname", p.addr}, {"--socks4a", p.addr}} {
		// The second request must not get the pooled connection of the first.
		labtest.Equal(t, "without the dot", run(t, "curl", append(door, "-sS", "http://app.test/")...), searched)
		labtest.Equal(t, "with the dot", run(t, "curl", append(door, "-sS", "http://app.test./")...), asIs)
	}
	for _, command := range [][]string{{"resolve"}, {"check"}, {"policy", "test"}} {
		output, _ := try(t, "unshare", m.command(t, binary, append(command, "https://app.test./")...)...)
		labtest.Contains(t, output, asIs)
		labtest.Lacks(t, output, searched)
	}
}
