package hostlist

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

func mustParse(t testing.TB, text string) *File {
	t.Helper()
	f, err := Parse("list", text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// expectHosts checks hosts, each with an optional port and separated by spaces, against a list.
func expectHosts(t *testing.T, list *List, hosts string, want bool) {
	t.Helper()
	for authority := range strings.FieldsSeq(hosts) {
		host, port, err := hostname.Split(authority, 443)
		if err != nil {
			t.Fatal(err)
		}
		if list.Match(host, port) != want {
			t.Errorf("%s: want listed = %v", authority, want)
		}
	}
}

func expectError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got the error %v, want one with %q", err, part)
		}
	}
}

var formats = []struct{ name, text, listed, unlisted string }{
	{
		name:     "plain",
		text:     "# a\n; b\n! c d\n// e\nA.test. # f\n*.b.test ; g\nc.test:80#h\nbücher.test ! i\n10.0.0.1-a.test\nserver:8080",
		listed:   "a.test x.b.test c.test:80 xn--bcher-kva.test 10.0.0.1-a.test server:8080",
		unlisted: "x.a.test b.test c.test",
	},
	{
		name: "hosts",
		text: "127.0.0.1 localhost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0.0.0.0\ta.test b.test##x\n" +
			":: c.test\n0 d.test\n10.0.0.1 a e.test",
		listed:   "a.test b.test c.test d.test e.test",
		unlisted: "localhost 0.0.0.0 10.0.0.1 x.a.test",
	},
	{
		name:     "Squid",
		text:     ".a.test\nb.test\n.zip\nacl bad dstdomain -n .c.test d.test\nacl bad dst 10.0.0.0/8",
		listed:   "a.test x.y.a.test b.test x.zip x.c.test d.test 10.1.1.1",
		unlisted: "xa.test x.b.test x.d.test -n",
	},
	{
		name: "Adblock",
		text: "[Adblock Plus 2.0]\n!a.test\n||a.test^\n||b.test\n|c.test^\n||*.d.test^\n||e.test:8080^\n||f.test^$all,popup # x\n" +
			"g.test\n||zip^\n||10.0.0.1^\n||h.test^$dnsrewrite=NOERROR;A;0.0.0.0\n.i.test^\n://j.test^|",
		listed:   "a.test x.a.test x.b.test c.test x.d.test x.e.test:8080 f.test g.test x.zip 10.0.0.1 h.test x.i.test j.test",
		unlisted: "xa.test x.c.test d.test e.test x.g.test i.test x.j.test",
	},
	{
		name: "Adblock's exceptions",
		text: "@@||ok.a.test^\n||a.test^\n||x.ok.a.test^\n||y.ok.a.test^$important\n@@|z.y.ok.a.test^$important\n" +
			"||b.test^\n||b.test^$badfilter\n||c.test^\n@@||c.test^\n@@||c.test^$badfilter\n||d.test^$important\n||d.test^$badfilter\n" +
			"||*.zip^$denyallow=ok.zip|bad.zip\n||bad.zip^\n10.0.0.0/8\n@@||10.0.0.1^",
		listed:   "a.test y.ok.a.test x.z.y.ok.a.test c.test d.test x.zip x.bad.zip 10.0.0.2",
		unlisted: "ok.a.test x.ok.a.test z.y.ok.a.test b.test ok.zip x.ok.zip zip 10.0.0.1",
	},
	{
		name: "dnsmasq",
		text: "address=/a.test/0.0.0.0\naddress=/b.test/.c.test/#\nlocal=/d.test/ # x\nserver=\"/e.test/\"\nserver=/f.test/127.0.0.1\n" +
			"address=/*.g.test/\nserver=/ok.a.test/#\naddress=/bad.ok.a.test/::\n" +
			"server=/corp.a.test/10.0.0.53\nserver=/h.test/127.0.0.1#5353",
		listed:   "a.test x.a.test b.test c.test x.c.test d.test e.test f.test x.g.test x.bad.ok.a.test",
		unlisted: "g.test ok.a.test x.ok.a.test corp.a.test h.test",
	},
	{
		name: "Unbound",
		text: `server:
			local-zone: "a.test." always_nxdomain # x
			local-zone: "ok.a.test" always_transparent
			local-data: "bad.ok.a.test. 60 IN A 0.0.0.0"
			local-zone: b.test redirect
			local-data: 'b.test AAAA ::'
			server: local-zone:"c.test" static
			local-zone: "d.test" inform`,
		listed:   "a.test x.a.test bad.ok.a.test x.b.test c.test",
		unlisted: "ok.a.test x.bad.ok.a.test d.test",
	},
	{
		name: "RPZ",
		text: "$TTL 1h\n@ IN SOA localhost. root.localhost. (\n 1 ; serial\n 2h\n 3 4\n 5 )\n  IN NS localhost.\n" +
			"a.test CNAME .\n*.b.test 60 IN CNAME *. ; x\nok.b.test IN 60 CNAME rpz-passthru.\nc.test cname rpz-drop.\n" +
			"d.test A 0.0.0.0\n AAAA ::\n  e.test CNAME .\nold.b.test CNAME old.b.test.\n" +
			"8.0.0.0.10.rpz-ip CNAME .\n16.0.0.1.10.rpz-ip CNAME rpz-passthru.\n32.1.0.1.10.rpz-ip CNAME .\n32.zz.db8.2001.rpz-ip CNAME .",
		listed:   "a.test x.b.test x.ok.b.test c.test d.test e.test 10.0.0.1 10.1.0.1 [2001:db8::1]",
		unlisted: "x.a.test b.test ok.b.test old.b.test localhost 2h 10.1.0.2 [2001:db9::1]",
	},
	{
		name: "RPZ as BIND saves it",
		text: "$ORIGIN .\nRPZ.local IN SOA a. b. 1 2 3 4 5\n\tNS a.\n$ORIGIN test.rpz.local.\na CNAME .\n" +
			"$ORIGIN b.test.rpz.local.\n* CNAME .\nc.test.rpz.local. 60 IN CNAME .",
		listed:   "a.test x.b.test c.test",
		unlisted: "a b.test rpz.local c.test.rpz.local",
	},
	{
		name:     "RPZ with an origin and no SOA",
		text:     "$ORIGIN rpz.local.\na.test CNAME .\nb.test. CNAME .",
		listed:   "a.test b.test",
		unlisted: "a.test.rpz.local",
	},
	{
		name: "addresses",
		text: "10.0.0.1\n10.1.0.0/16 ; SBL1\n10.2.0.0/255.255.255.0\n10.3.0.5-10.3.1.9\n10.4.0.1 - 10.4.0.2\n10.5.0.1\t7\n10.6.0.1:80\n" +
			"2001:db8::/32\n::ffff:10.7.0.1",
		listed:   "10.0.0.1 10.1.255.255 10.2.0.9 10.3.0.5 10.3.0.255 10.3.1.9 10.4.0.1 10.5.0.1 10.6.0.1:80 [2001:db8::9] 10.7.0.1",
		unlisted: "10.0.0.2 10.2.1.0 10.3.0.4 10.3.1.10 10.4.0.3 10.6.0.1 [::1]",
	},
}

func TestEachFormatKeepsItsMeaning(t *testing.T) {
	for _, format := range formats {
		t.Run(format.name, func(t *testing.T) {
			f := mustParse(t, format.text)
			for _, use := range []func() (*List, string, error){f.ForDeny, f.ForAllow} {
				list, warning, err := use()
				if err != nil || warning != "" {
					t.Fatal(warning, err)
				}
				expectHosts(t, list, format.listed, true)
				expectHosts(t, list, format.unlisted+" other.test", false)
			}
		})
	}
}

func TestLineThatCannotBeAppliedIsNeverWidened(t *testing.T) {
	for _, line := range []string{
		"||site.test/ads", "||site.test^*/ads", "|https://site.test/", "https://site.test/ads", "site.test/ads",
		"site.test##.ad", "site.test###ad", "site.test#@#.ad", "site.test#?#div", "site.test#$#x", "site.test#%#x", "a.test,site.test##.ad",
		"site.test$$script", "##.ad", "/site\\.test/", "^site\\.test$", "||site*.test^",
		"||site.", "||test", ".test.", ".test", "*", "||*^",
		"||site.test^$third-party", "||site.test^$script", "||site.test^$document", "||site.test^$all,domain=a.test", "site.test$image",
		"||site.test^$dnsrewrite=safe.test", "||site.test^$client=10.0.0.1", "@@||kept.test/ok", "@@||kept.test^$elemhide",
		"address=/#/0.0.0.0", "server=//", "ipset=/site.test/set", "address=/site.test",
		`local-zone: "." refuse`, `local-zone: "site.test" nodefault`, `local-data: "site.test TXT x"`,
		"* CNAME .", "site.test CNAME safe.test.", "site.test.rpz-nsdname CNAME .",
		"32.1.0.0.10.rpz-client-ip CNAME .", "$INCLUDE site.test",
		"acl site dstdom_regex site.test", "site.test other.test", "0.0.0.0 site..test",
		"10.0.0.0/33", "10.0.0.9-10.0.0.1", "10.0.0.1/0.0.0.0", "10.0.0.0/0.0.0.255", "10.0.0.1/ads",
	} {
		t.Run(line, func(t *testing.T) {
			f := mustParse(t, "||kept.test^\n"+line+"\n"+line)
			list, warning, err := f.ForDeny()
			if err != nil || !strings.HasPrefix(warning, "list:2: skipped 2 lines") {
				t.Fatal(warning, err)
			}
			expectHosts(t, list, "kept.test", true)
			expectHosts(t, list, "site.test x.site.test a.test 10.0.0.1", false)
			_, _, err = f.ForAllow()
			expectError(t, err, "list:2: ")
		})
	}
}

func TestFaultCostsOnlyItself(t *testing.T) {
	for _, text := range []string{
		"0.0.0.0 x..test a.test",
		"address=/x..test/a.test/",
		"@ SOA a. b. ( 1 2 3 4 5\na.test CNAME .",
		"acl one dstdomain a.test\nacl two dstdomain b.test",
	} {
		list, _, err := mustParse(t, text).ForDeny()
		if err != nil {
			t.Fatal(err)
		}
		expectHosts(t, list, "a.test", true)
		expectHosts(t, list, "b.test", false)
	}
}

func TestNegationInAnAllowListIsNoComment(t *testing.T) {
	_, _, err := mustParse(t, ".a.test\n!secret.a.test").ForAllow()
	expectError(t, err, "list:2: ")
}

func TestPlainListWithCosmeticRulesLoadsWithoutThem(t *testing.T) {
	for _, text := range []string{"a.test##.ad", "b.test\na.test##.ad"} {
		list, warning, err := mustParse(t, text).ForAllow()
		if err != nil || !strings.Contains(warning, "cosmetic") {
			t.Fatal(warning, err)
		}
		expectHosts(t, list, "a.test", false)
	}
}

func TestFileOfWhichNothingCanBeUsedNamesItsFormat(t *testing.T) {
	for text, format := range map[string]string{
		"<!DOCTYPE html>\n<p>\na.test\n</p>":                             "a web page",
		"[\n\"a.test\"\n]":                                               "JSON",
		"{-block}\n.a.test":                                              "Privoxy",
		"[Adblock Plus 2.0]\na.test##.ad\n||a.test/ads":                  "Adblock",
		"-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----":   "PEM",
		"404: Not Found":                                                 "failed download",
		"https://a.test/x\nhttp://b.test/":                               "URLs",
		"(^|\\.)a\\.test$":                                               "regular expressions",
		"rank,domain\n1,a.test":                                          "CSV",
		"deny:\n  - a.test\n  - b.test":                                  "YAML",
		"$ORIGIN a.test.\n@ SOA a. b. 1 2 3 4 5\nwww A 10.0.0.1":         "zone file",
		"ann:$apr1$secret$secret":                                        "password file",
		"http_port 3128\nacl lan src 10.0.0.0/8\nhttp_access allow lan ": "Squid",
	} {
		_, err := Parse("list", text)
		expectError(t, err, "list:", format)
		if strings.Contains(fmt.Sprint(err), "secret") {
			t.Errorf("the error shows a password: %v", err)
		}
	}
}

func TestListOfOnlyExceptionsCanAllowAndCannotDeny(t *testing.T) {
	f := mustParse(t, "@@||a.test^\n@@|b.test^$important\nc.test CNAME rpz-passthru.")
	list, warning, err := f.ForAllow()
	if err != nil || !strings.Contains(warning, "only exceptions") {
		t.Fatal(warning, err)
	}
	expectHosts(t, list, "x.a.test b.test c.test", true)
	expectHosts(t, list, "x.b.test d.test 10.0.0.1", false)

	_, _, err = f.ForDeny()
	expectError(t, err, "only exceptions")
	_, err = f.ForAny()
	expectError(t, err, "only exceptions")
}

func TestListThatExpandsPastALimitIsRefused(t *testing.T) {
	_, err := Parse("list", strings.Repeat("::1-ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe\n", 2000))
	expectError(t, err, "list: more than 500000 networks made from ranges")
	_, err = Parse("list", strings.Repeat("||zip^$denyallow=a.zip|b.zip\n", maxSpared))
	expectError(t, err, "list: more than 100000 domains")
}

func TestNetworkThatMayBeOneAddressIsWarnedOfWhereItAdmits(t *testing.T) {
	f := mustParse(t, "10.0.0.0/24\n10.1.2.3/8")
	_, allowing, _ := f.ForAllow()
	_, admitting, _ := f.Networks()
	if !strings.Contains(allowing, "10.1.2.3/8 is the whole network 10.0.0.0/8") || admitting != allowing {
		t.Errorf("got the warnings %q and %q", allowing, admitting)
	}
}

func TestNetworksAgreeWithALinearSearch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	addr := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }
	for range 100 {
		var set networkSet
		var ranges [][2]int
		for range 1 + random.IntN(8) {
			first := random.IntN(700)
			last := first + random.IntN(300)
			prefixes, err := parseRange(addr(first).String(), addr(last).String())
			if err != nil {
				t.Fatal(err)
			}
			set.prefixes = append(set.prefixes, prefixes...)
			ranges = append(ranges, [2]int{first, last})
		}
		set.index()
		for n := range 1024 {
			inRange, longest := false, -1
			for _, r := range ranges {
				inRange = inRange || r[0] <= n && n <= r[1]
			}
			for _, prefix := range set.prefixes {
				if prefix.Contains(addr(n)) {
					longest = max(longest, prefix.Bits())
				}
			}
			if got := set.longestMatch(addr(n)); got != longest || got >= 0 != inRange {
				t.Fatalf("%s in %v: got %d, want %d", addr(n), ranges, got, longest)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, format := range formats {
		f.Add(format.text)
	}
	f.Add("a.test##b\n10.0.0.1 a - b\n*.c:1 # d\n[::1]:80\n10.0.0.1-a")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := Parse("list", text)
		mayBeUnbound := strings.Contains(strings.ToLower(text), "local-")
		if isPlainList(text) && !mayBeUnbound {
			expectToLoad(t, text, file, err)
		}
		if err != nil {
			return
		}
		mayListIt := strings.Contains(text, "*") || strings.Contains(strings.ToLower(text), "invalid")
		for _, use := range []func() (*List, string, error){file.ForDeny, file.ForAllow} {
			list, _, err := use()
			if err == nil && !mayListIt && list.Match("never.listed.invalid", 1) {
				t.Fatalf("%q matches everything", text)
			}
		}
	})
}

// expectToLoad checks that a plain list has no fault but its cosmetic rules.
func expectToLoad(t *testing.T, text string, file *File, err error) {
	t.Helper()
	if err == nil {
		_, _, err = file.ForAllow()
	}
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
}

func BenchmarkParse(b *testing.B) {
	for name, line := range map[string]string{
		"hosts":   "0.0.0.0 ads%d.example.com\n",
		"Adblock": "||ads%d.example.com^\n",
		"dnsmasq": "local=/ads%d.example.com/\n",
		"Unbound": "local-zone: \"ads%d.example.com\" static\n",
		"RPZ":     "ads%d.example.com CNAME .\n",
	} {
		b.Run(name, func(b *testing.B) {
			var text strings.Builder
			for i := range 100_000 {
				fmt.Fprintf(&text, line, i)
			}
			for b.Loop() {
				mustParse(b, text.String())
			}
		})
	}
}

func TestTooManyEntriesAreCountedBeforeAnyIsRead(t *testing.T) {
	const perLine = 100_000
	spaced, slashed := strings.Repeat(" a", perLine), strings.Repeat("/a", perLine)
	for _, line := range []string{"0.0.0.0" + spaced, "acl x dstdomain" + spaced, "local=" + slashed + "/"} {
		text := strings.Repeat(line+"\n", maxNames/perLine)
		if err := checkEntryCount(text + "0.0.0.0 # a b\n"); err != nil {
			t.Errorf("%.20s: at the limit: %v", line, err)
		}
		expectError(t, checkEntryCount(text+"::\ta"), "more than 10000000 names")
	}
	expectError(t, checkEntryCount(strings.Repeat("::1\n", maxNetworks+1)), "more than 4000000 addresses")
}

func TestCosmeticRuleWithASpaceIsNotWidened(t *testing.T) {
	for _, text := range []string{
		"||ok.test^\na.test## .ad\nb.test#$# body { top: 0 }",
		"ok.test## why\na.test#?# div\nb.test#@# .ad",
	} {
		list, warning, _ := mustParse(t, text).ForDeny()
		expectHosts(t, list, "ok.test", true)
		expectHosts(t, list, "a.test b.test", false)
		if !strings.Contains(warning, "skipped 2 lines") {
			t.Errorf("got the warning %q", warning)
		}
	}
}

func TestAddressesThatStoppedNoNameInTheFirstReleaseAreWarnedOf(t *testing.T) {
	for text, want := range map[string]bool{
		"10.0.0.1": true, "a.test\n0.0.0.0 10.0.0.1": true,
		"10.0.0.1\n10.0.0.2/32": false, "||10.0.0.1^": false, "0.0.0.0 0.0.0.0\n10.0.0.1 a.test": false,
	} {
		_, warning, _ := mustParse(t, text).ForDeny()
		if strings.Contains(warning, "also stop the names") != want {
			t.Errorf("%q: got the warning %q", text, warning)
		}
	}
}
