package zonefile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

var subject = dnsmsg.Question{Name: "www.a.test", Type: dns.TypeHTTPS}

// A form is a text, the records that it holds, and part of the warnings that it gives, if it gives any.
type form struct {
	options             Options
	file                string
	text, want, warning string
}

func checkForms(t *testing.T, forms map[string]form) {
	t.Helper()
	for name, tt := range forms {
		t.Run(name, func(t *testing.T) {
			zone, err := tt.options.Parse(tt.file, tt.text)
			got := strings.ReplaceAll(format(zone), " 300 IN", "")
			if err != nil || got != tt.want {
				t.Errorf("got %v\n%s\nwant\n%s", err, got, tt.want)
			}
			warnings := strings.Join(zone.Warnings, "\n")
			if !strings.Contains(warnings, tt.warning) || (warnings == "") != (tt.warning == "") {
				t.Errorf("got the warnings %q, want %q", warnings, tt.warning)
			}
		})
	}
}

func TestOrigin(t *testing.T) {
	const soa = " 300 SOA ns adm 1 2 3 4 5\n"
	checkForms(t, map[string]form{
		"given": {
			options: Options{Origin: "A.test."},
			text:    "@" + soa + "_1._https.x.y HTTPS 0 @\n$ORIGIN sub\n* CNAME z",
			want:    "_1._https.x.y.a.test. HTTPS 0 a.test.\n*.sub.a.test. CNAME z.sub.a.test.",
		},
		"the root, given":  {options: Options{Origin: "."}, text: "a.test." + soa + "db A 127.0.0.1", want: "db. A 127.0.0.1"},
		"the root, stated": {text: "$ORIGIN .\na.test" + soa + " HTTPS 0 edge", want: "a.test. HTTPS 0 edge."},
		"from an SOA record further down": {
			text: "www HTTPS 0 edge\na.test." + soa + "@ CNAME x.a.test",
			want: "www.a.test. HTTPS 0 edge.a.test.\na.test. CNAME x.a.test.",
		},
		"from each SOA record in turn": {
			text: "a.test." + soa + "x A 127.0.0.1\nb.test." + soa + "x A 127.0.0.1",
			want: "x.a.test. A 127.0.0.1\nx.b.test. A 127.0.0.1",
		},
		"from the SOA record, for a name that may be absolute": {
			text: "a.test." + soa + "b.test A 127.0.0.1", want: "b.test.a.test. A 127.0.0.1", warning: `"$ORIGIN ."`,
		},
		"from an SOA record without a final dot": {
			text: "a.test" + soa + "www CNAME cdn.b.test", want: "www.a.test. CNAME cdn.b.test.",
		},
		"stated without a final dot": {
			text: "a.test." + soa + "$ORIGIN b.test\nx A 127.0.0.1", want: "x.b.test. A 127.0.0.1",
		},
		"from the file's name": {
			file: "zones/db.a.test", text: "@ HTTPS 0 x.y", want: "a.test. HTTPS 0 x.y.a.test.", warning: "the file's name",
		},
		"not from the name of a file that needs none": {
			file: "a.test.zone",
			text: "b.test A 127.0.0.1",
			want: "b.test. A 127.0.0.1",
		},
		"from the subject": {
			options: Options{Subject: subject},
			text:    "@ HTTPS 0 edge", want: "www.a.test. HTTPS 0 edge.www.a.test.", warning: "read below www.a.test",
		},
		"from the subject and its relative owner": {
			options: Options{Subject: subject},
			text:    "www HTTPS 0 edge", want: "www.a.test. HTTPS 0 edge.a.test.", warning: "read below a.test",
		},
		"none, for one label": {
			text: "a.test HTTPS 0 edge",
			want: "a.test. HTTPS 0 edge.", warning: `"edge" is read as the absolute`,
		},
		"none, for a prefix": {
			text: "_1._https.www HTTPS 1 .",
			want: "_1._https.www. HTTPS 1 .", warning: "read as the absolute",
		},
		"none, among final dots": {
			text: "a.test. HTTPS 0 edge.eu",
			want: "a.test. HTTPS 0 edge.eu.", warning: "read as the absolute",
		},
		"none, for a final dot": {text: "db. CNAME localhost", want: "db. CNAME localhost."},
		"repeated in a name": {
			text: "$ORIGIN a.test.\nx CNAME y.a.test",
			want: "x.a.test. CNAME y.a.test.a.test.", warning: "final dot",
		},
		"the SOA record's minimum": {text: "a.test. SOA ns adm 1 2 3 4 1m\n A 127.0.0.1", want: "a.test. 60 IN A 127.0.0.1"},
	})
}

func TestWhatIsReadAndPassedOver(t *testing.T) {
	const record = "a.test. HTTPS 1 ."
	checkForms(t, map[string]form{
		"escapes": {
			text: `\065\-b.test. CNAME \c.test.` + "\n" + `\042.test. CNAME c.test.`,
			want: "a-b.test. CNAME c.test.\n*.test. CNAME c.test.",
		},
		"Route 53's wildcard": {text: `\052.a.test. A 127.0.0.1`, want: "*.a.test. A 127.0.0.1", warning: "Route 53"},
		"an escaped dot":      {text: `a\.b.test. A 127.0.0.1` + "\n" + record, want: record, warning: "not a host name"},
		"an escaped space": {
			text: `My\032Printer.test. A 127.0.0.1` + "\n AAAA ::1\n" + record,
			want: record, warning: ":2: the record is passed",
		},
		"a classless reverse": {
			text: "$ORIGIN 0/25.2.0.192.in-addr.arpa.\n1 CNAME 1.b\n" + record,
			want: record, warning: "not a host name",
		},
		"other classes": {
			text: "a.test. CH A x 1\n HS A 127.0.0.1\n CLASS9 A x\nk. 0 ANY TSIG x\na.test. CLASS1 HTTPS 1 .",
			want: record,
		},
		"a provider's alias": {
			text: "b.test. AWS ALIAS A lb. $self false\n ANAME lb.\n" + record,
			want: record, warning: ":2: the provider's alias",
		},
		"a type that is new": {
			text: "a.test. WALLET x y\n NEWER 1 x\n APL\n TYPE65280 \\# 0\n HTTPS 1 .",
			want: record, warning: `"NEWER"`,
		},
		"generic data": {
			text: `a.test. A \# 4 7F000001` + "\n" + ` TYPE5 \# 3 01 6200`,
			want: "a.test. A 127.0.0.1\na.test. CNAME b.",
		},
		"PowerDNS's hints": {text: record + " ipv4hint=auto", want: record, warning: "PowerDNS"},
		"a folded line":    {text: "a.test. HTTPS 1 \\ \n . alpn=h2\\\n port=1", want: record + " alpn=h2 port=1"},
		"a folded ech":     {text: record + " ( ech=AAUA\n AAAAAA== ohttp )", want: record + " ech=AAUAAAAAAA== key8"},
		"the prefix of http": {
			text: "_80._http.a.test. HTTPS 1 .",
			want: "_80._http.a.test. HTTPS 1 .", warning: "no client asks",
		},
		"very many warnings": {
			text: strings.Repeat("a.test. ALIAS b.\n", maxWarnings+7) + record,
			want: record, warning: "7 more warnings",
		},
	})
}

func TestTextOfUnknownTypesAloneIsNoZone(t *testing.T) {
	_, err := Parse("z", "these are notes\nand no records")
	if !strings.Contains(fmt.Sprint(err), "z:1: unknown record type") {
		t.Errorf("got %v", err)
	}
}

func TestSlipsInALPN(t *testing.T) {
	for value, want := range map[string]string{
		`"h3, h2"`: "commas alone", `'h3,h2'`: "commas alone", "“h2”": "commas alone", "[h2]": "commas alone",
		`"h3 h2"`: "commas alone", `"h3;h2"`: "commas alone", `h3\\,h2`: "commas alone",
		"H2": "mean h2?", "HTTP/1.1": "mean http/1.1?", "http/2": "mean h2?", "h2,quic": "mean h3?", "h4": "ids of HTTP",
		"h3,h3-29,h3-Q050,h2,http/1.1,http/1.0,dot,doq,hq,imap,xmpp-client,acme-tls/1": "",
	} {
		zone, err := Parse("z", "a.test HTTPS 1 . alpn="+value)
		warnings := strings.Join(zone.Warnings, "\n")
		if err != nil || !strings.Contains(warnings, want) || (warnings == "") != (want == "") {
			t.Errorf("%s: got %v and %q, want %q", value, err, warnings, want)
		}
	}
}

func TestDrafts(t *testing.T) {
	checkForms(t, map[string]form{
		"SVCB with esnikeys": {
			text: `a.test SVCB 0 ( b.test alpn="bar" esnikeys="..." ... )`, want: "a.test. SVCB 1 b.test. alpn=bar", warning: "ESNI",
		},
		"an SVCB alias without a priority": {text: "a.test SVCB b.test.", want: "a.test. SVCB 0 b.test."},
		"repeated hints": {
			text: "a.test SVCB 1 . ipv6hint=::1 port=1 ipv6hint=::2,::3",
			want: "a.test. SVCB 1 . port=1 ipv6hint=::1,::2,::3", warning: "combined",
		},
		"another repeated key": {
			text: "a.test HTTPSSVC 1 . alpn=h2 ALPN=h3",
			want: "a.test. HTTPS 1 . alpn=h2", warning: "only the first",
		},
		"the draft's key numbers": {
			text: `a.test HTTPSSVC 1 . key1=h2 key2=\000\080 key3=x key4=\127\000\000\001`,
			want: "a.test. HTTPS 1 . alpn=h2 port=80 ipv4hint=127.0.0.1", warning: `"key3" is dropped`,
		},
		"priority 0 stays ahead of 1": {
			text: "a.test HTTPSSVC 1 . port=1\n HTTPSSVC 0 . port=9\n HTTPSSVC 2 . port=2",
			want: "a.test. HTTPS 2 . port=1\na.test. HTTPS 1 . port=9\na.test. HTTPS 3 . port=2", warning: "becomes 1",
		},
		"an unknown record type": {
			text: "a.test HTTPSSVC 2 0 c.test\n HTTPSSVC 0 0 b.test \"x\"", want: "a.test. HTTPS 0 b.test.", warning: "neither 0 nor 1",
		},
		"no target": {text: `a.test HTTPSSVC 1 2 "h2=\":1\""`, want: "a.test. HTTPS 2 . alpn=h2 port=1"},
		"no outer quote at the end": {
			text: `a.test HTTPSSVC 1 2 . "h2=\":1\" \` + "\n" + ` esnikeys=\"...\"` + "\nb.test A 127.0.0.1",
			want: "a.test. HTTPS 2 . alpn=h2 port=1\nb.test. A 127.0.0.1", warning: "ESNI",
		},
	})
}

func TestDigForms(t *testing.T) {
	const answer = "www.a.test. CNAME b.test.\nb.test. HTTPS 1 . alpn=h2"
	const from = " from server 127.0.0.1 in 3 ms.\n"
	forms := map[string]form{}
	for name, text := range map[string]string{
		"after a prompt": "$ dig +short www.a.test HTTPS\n;; communications error\nb.test.\n1 . alpn=\"h2\"\n",
		"+dnssec":        "b.test.\nCNAME 13 3 60 2 1 1 a.test. AAAA\n1 . alpn=h2\nHTTPS 13 2 60 2 1 1 test. AAAA",
		"+trace": "NS ns.test." + from + "RRSIG NS 8 0 60 1 1 1 . AAAA" + from +
			"CNAME b.test." + from + "HTTPS 1 . alpn=h2" + from,
		"+unknownformat":  `\# 8 0162047465737400` + "\n" + `\# 10 00010000 010003026832`,
		"an earlier yaml": "-\n  type: MESSAGE\n  message:\n    status: NOERROR\nb.test.\n1 . alpn=h2",
	} {
		forms["+short "+name] = form{options: Options{Subject: subject}, text: text, want: answer, warning: "no TTL"}
	}
	forms["+yaml"] = form{
		text: "- type: MESSAGE\n  QUESTION_SECTION:\n    - 'a.test. IN HTTPS'\n  ANSWER_SECTION:\n    - 'a.test. HTTPS 1 . alpn=\"h''2\"'",
		want: "a.test. HTTPS 1 . alpn=h'2", warning: ":5: no client knows",
	}
	checkForms(t, forms)
}

func TestNameOutsideAnOriginThatWasNotStatedIsNotSilentlyAbsolute(t *testing.T) {
	checkForms(t, map[string]form{
		"guessed": {
			options: Options{Subject: subject}, text: "api.eu A 127.0.0.1", want: "api.eu. A 127.0.0.1", warning: "absolute name api.eu.",
		},
		"from an SOA record without a final dot": {
			text: "a.test 300 SOA ns adm 1 2 3 4 5\napi.eu A 127.0.0.1", want: "api.eu. A 127.0.0.1", warning: "absolute name api.eu.",
		},
	})
}

func TestProvidersOwnRecordsArePassedOver(t *testing.T) {
	const kept = "a.test. HTTPS 1 ."
	checkForms(t, map[string]form{
		"a script":      {text: kept + "\nb.test. IN LUA A \"ifportup(443, {'127.0.0.1'})\"", want: kept, warning: `type "LUA"`},
		"a parked site": {text: kept + "\nb.test. IN A Parked\nc.test. A WebsiteBuilder Site", want: kept, warning: "no address"},
	})
}
