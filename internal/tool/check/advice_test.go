package check

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// An adviceCase is a site with one fault, and the site after each way of following the advice.
type adviceCase struct {
	broken       site
	code, advice string
	mended       []site
}

func followAdvice(t *testing.T, cases map[string]adviceCase) {
	for name, tt := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			expectFault(t, tt.broken.start(t).check(), tt.code, tt.advice)
			for _, mended := range tt.mended {
				expectNoFault(t, mended.start(t).check())
			}
		})
	}
}

// noAddress is a zone in which a.test has no address.
const noAddress = "a.test TXT x"

// denyAsBlocked is a hook that answers every query as a filtering resolver does.
func denyAsBlocked(_ string, reply *dns.Msg) bool {
	reply.Rcode, reply.Answer, reply.Extra = dns.RcodeNameError, nil, nil
	opt := reply.SetEdns0(dns.DefaultMsgSize, false).IsEdns0()
	opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeBlocked})
	return true
}

func TestOnionNameIsNotToldToGetAnAddress(t *testing.T) {
	prober := site{}.start(t).newProber()
	report := prober.Check(t.Context(), svcbresolve.Origin{Scheme: "https", Host: "hidden.onion", Port: 443})
	expectFault(t, report, "dns", "a name that is in DNS")
}

func TestAdviceOnNames(t *testing.T) {
	const toB = "1 b.test"
	followAdvice(t, map[string]adviceCase{
		"no record and no address": {
			site{zone: noAddress}, "dns", "Add A or AAAA records for a.test",
			[]site{{zone: "a.test A 127.0.0.1"}},
		},
		"a block by the null address": {
			site{zone: "a.test A 0.0.0.0", records: "1 ."}, "dns", "off the blocklist",
			[]site{{records: "1 ."}},
		},
		"a block that the resolver explains": {
			site{records: "1 .", hook: denyAsBlocked}, "dns", "off the blocklist",
			[]site{{records: "1 ."}},
		},
		"a dangling CNAME": {
			site{zone: "a.test CNAME b.test"}, "dns", "add A or AAAA records for b.test, or correct the CNAME",
			[]site{
				{zone: "a.test CNAME b.test\nb.test A 127.0.0.1"},
				{zone: "a.test CNAME b.test\nb.test CNAME c.test\nc.test A 127.0.0.1"},
			},
		},
		"a loop of CNAMEs": {
			site{zone: "a.test CNAME b.test\nb.test CNAME a.test"}, "dns", "Point one of them at a name with an address",
			[]site{{zone: "a.test CNAME b.test\nb.test CNAME c.test\nc.test A 127.0.0.1"}},
		},
		"the only target has no address": {
			site{zone: noAddress, records: toB}, "no-address", "Add A or AAAA records for b.test, or correct the name",
			[]site{{zone: "b.test A 127.0.0.1", records: toB}, {zone: "c.test A 127.0.0.1", records: "1 c.test"}},
		},
		"one target has no address": {
			site{records: "1 .\n2 b.test"}, "no-address", "records for b.test",
			[]site{{zone: "a.test A 127.0.0.1\nb.test A 127.0.0.1", records: "1 .\n2 b.test"}},
		},
		"an alias target has no address": {
			site{zone: noAddress, records: "0 b.test"}, "no-address", "records for b.test",
			[]site{{zone: "b.test A 127.0.0.1", records: "0 b.test"}},
		},
		"the query for a target's address fails": {
			site{zone: "b.test A 127.0.0.1\na.test A 127.0.0.1", records: toB, hook: labtest.Rcode(dns.RcodeServerFailure, "b.test A")},
			"dns", "name servers answer this query",
			[]site{{zone: "b.test A 127.0.0.1\na.test A 127.0.0.1", records: toB}},
		},
		"the query for the host's address fails": {
			site{hook: labtest.Rcode(dns.RcodeServerFailure, "a.test A")}, "dns", "name servers answer this query",
			[]site{{}},
		},
		"a loop of aliases": {
			site{zone: "b.test HTTPS 0 $OWNER", records: "0 b.test"}, "alias-loop", "at a name that has service or address records",
			[]site{{zone: "b.test HTTPS 0 c.test\nc.test A 127.0.0.1", records: "0 b.test"}},
		},
		"a long chain": {
			site{zone: aliasChain(9), records: "0 n1.test"}, "alias-loop", "first alias straight at",
			[]site{{zone: aliasChain(9), records: "0 n9.test"}},
		},
	})
}

// aliasChain is a zone in which n1.test leads through aliases to the service record of the nth name.
func aliasChain(n int) string {
	var zone strings.Builder
	for i := 1; i < n; i++ {
		fmt.Fprintf(&zone, "n%d.test HTTPS 0 n%d.test\n", i, i+1)
	}
	fmt.Fprintf(&zone, "n%d.test HTTPS 1 . ipv4hint=127.0.0.1", n)
	return zone.String()
}

func withRecords(alternatives ...string) (sites []site) {
	for _, records := range alternatives {
		sites = append(sites, site{records: records})
	}
	return sites
}

func TestAdviceOnRecords(t *testing.T) {
	followAdvice(t, map[string]adviceCase{
		"a malformed record": {
			site{zone: "a.test A 127.0.0.1\n$OWNER RAW 0001", records: "2 ."}, "malformed", "Correct or remove this record",
			withRecords("1 .\n2 .", "2 ."),
		},
		"mandatory names itself": {
			site{records: "1 . mandatory=mandatory,port port=$PORT"}, "inconsistent", "out of its own list",
			withRecords("1 . mandatory=port port=$PORT"),
		},
		"a mandatory key is absent": {
			site{records: "1 . mandatory=alpn,port alpn=h2"}, "inconsistent", "Add that key to the record, or take it out of mandatory",
			withRecords("1 . mandatory=alpn,port alpn=h2 port=$PORT", "1 . mandatory=alpn alpn=h2"),
		},
		"no-default-alpn alone": {
			site{records: "1 . no-default-alpn"}, "inconsistent", "Add alpn",
			withRecords("1 . alpn=h2 no-default-alpn", "1 ."),
		},
		"a service beside an alias": {
			site{records: "0 a.test\n1 ."}, "bad-record", "either one alias (priority 0) or the service records",
			withRecords("0 a.test", "1 ."),
		},
		"an address as the target": {
			site{records: "1 127.0.0.1."}, "bad-record", "An address belongs in ipv4hint",
			withRecords("1 . ipv4hint=127.0.0.1"),
		},
		"a bad port, at a name that has only a hint": {
			site{zone: noAddress, records: "1 . port=25 ipv4hint=127.0.0.1"}, "bad-record", "a port that browsers allow",
			[]site{{zone: noAddress, records: "1 . port=$PORT ipv4hint=127.0.0.1"}},
		},
		"an unusable key beside a usable one": {
			site{records: "1 . ech=AAAA\n2 . ech=$KEY"}, "bad-record", "whole ECHConfigList",
			withRecords("1 . ech=$KEY\n2 . ech=$KEY", "1 .\n2 ."),
		},
		"an unusable key that is mandatory": {
			site{records: "1 . mandatory=ech ech=AAAA"}, "bad-record", "and from mandatory",
			withRecords("1 . mandatory=ech ech=$KEY", "1 ."),
		},
		"a record without ech": {
			site{records: "1 . ech=$KEY\n2 ."}, "mixed-ech", "Give each record the ech of its server, or remove",
			withRecords("1 . ech=$KEY\n2 . ech=$KEY", "1 . ech=$KEY"),
		},
		"tls-supported-groups as text": {
			site{records: "1 . key9=29,23"}, "malformed", "write it by its name",
			withRecords("1 .", `1 . key9=\000\029\000\023`),
		},
		"docpath as text":   {site{records: "1 . key10=/dns"}, "malformed", "Remove the key", withRecords(`1 . key10=\003dns`)},
		"pvd with a value":  {site{records: "1 . key11=1"}, "malformed", "Remove the key", withRecords("1 . key11")},
		"oots without item": {site{records: "1 . key12"}, "malformed", "Remove the key", withRecords(`1 . key12=\003dot\010`)},
	})
}

func speaking(protocols ...string) func(*tls.Config) {
	return func(config *tls.Config) { config.NextProtos = protocols }
}

func TestAdviceOnDNSServers(t *testing.T) {
	dot := func(record string) site { return site{scheme: "dns", tls: speaking("dot"), records: record} }
	doh := func(params string) site { return site{scheme: "dns", records: "1 a.test alpn=h2 port=$PORT " + params} }
	const goodPath = "dohpath=/dns-query{?dns}"
	followAdvice(t, map[string]adviceCase{
		"no alpn":       {dot("1 a.test"), "inconsistent", "as in alpn=dot", []site{dot("1 a.test port=$PORT alpn=dot")}},
		"no dohpath":    {doh(""), "inconsistent", goodPath, []site{doh(goodPath)}},
		"a bad dohpath": {doh("dohpath=/dns-query"), "bad-record", goodPath, []site{doh(goodPath)}},
		"no docpath": {
			dot("1 a.test port=$PORT alpn=dot,co"), "inconsistent", "docpath (key10) without a value",
			[]site{dot("1 a.test port=$PORT alpn=dot,co key10")},
		},
		"one protocol is not spoken": {
			dot("1 a.test port=$PORT alpn=dot,h2 " + goodPath), "alpn", "take h2 out of alpn",
			[]site{dot("1 a.test port=$PORT alpn=dot " + goodPath)},
		},
		"the only protocol is not spoken": {
			dot("1 a.test port=$PORT alpn=h2 " + goodPath), "alpn", "replace h2 in alpn",
			[]site{dot("1 a.test port=$PORT alpn=dot " + goodPath)},
		},
	})
}

// noRouteGuard fails each dial as the kernel does on a machine without a route.
type noRouteGuard struct{ recordingGuard }

func (*noRouteGuard) CheckAddr(netip.AddrPort) error { return syscall.ENETUNREACH }

func TestAdviceOnAddresses(t *testing.T) {
	const hintOnly = "1 . ipv4hint=127.0.0.1"
	followAdvice(t, map[string]adviceCase{
		"a closed port": {
			site{records: "1 . alpn=h2 port=$CLOSED"}, "unreachable", "or the record's port",
			withRecords("1 . alpn=h2 port=$PORT"),
		},
		"one dead address": {
			site{records: "1 two.test"}, "unreachable", "Start the server at 127.0.0.2:",
			[]site{{records: "1 two.test", second: &secondServer{}}},
		},
		"a dead address and no record": {
			site{zone: "a.test A 127.0.0.2"}, "unreachable", "correct the A and AAAA records of a.test.",
			[]site{{zone: "a.test A 127.0.0.1"}},
		},
		"a dead hint beside an address": {
			site{records: "1 . alpn=h2 ipv4hint=127.0.0.2"}, "stale-hint", "the same as the A and AAAA records of a.test, or remove",
			withRecords("1 . alpn=h2 ipv4hint=127.0.0.1", "1 . alpn=h2"),
		},
		"a hint at another's server": {
			site{records: "1 . ipv4hint=127.0.0.2", second: &secondServer{hosts: []string{"b.test"}}}, "stale-hint", "or remove them",
			[]site{{records: "1 .", second: &secondServer{hosts: []string{"b.test"}}}},
		},
		"a dead hint and no address": {
			site{zone: noAddress, records: "1 . ipv4hint=127.0.0.2"}, "unreachable", "correct the hint",
			[]site{{zone: noAddress, records: hintOnly}},
		},
		"no route from here": {
			site{guard: new(noRouteGuard)}, "unreachable", "on a machine that has a route",
			[]site{{}},
		},
	})
}

func withExpiredCertificate(config *tls.Config) {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{DNSNames: []string{"a.test"}, NotAfter: time.Unix(1, 0)}
	der, _ := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	config.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}
}

func upTo(version uint16) func(*tls.Config) {
	return func(config *tls.Config) { config.MinVersion, config.MaxVersion = tls.VersionTLS10, version }
}

func TestAdviceOnHandshakes(t *testing.T) {
	const hintOnly = "1 . alpn=h2 ipv4hint=127.0.0.1"
	const zoneOfB = "b.test A 127.0.0.1"
	followAdvice(t, map[string]adviceCase{
		"an unknown CA, at a name that has only a hint": {
			site{zone: noAddress, records: hintOnly, untrusted: true}, "certificate", "--ca-file",
			[]site{{zone: noAddress, records: hintOnly}},
		},
		"a certificate for the target": {
			site{zone: zoneOfB, records: "1 b.test", hosts: []string{"b.test"}}, "certificate", "Add a.test to the certificate",
			[]site{{zone: zoneOfB, records: "1 b.test", hosts: []string{"b.test", "a.test"}}},
		},
		"an expired certificate": {site{tls: withExpiredCertificate}, "certificate", "Renew", []site{{tls: speaking()}}},
		"no TLS":                 {site{records: "1 . alpn=h2", plain: true}, "tls", "Serve TLS", withRecords("1 . alpn=h2")},
		"TLS 1.1":                {site{tls: upTo(tls.VersionTLS11)}, "tls", "TLS 1.2 or later", []site{{tls: upTo(tls.VersionTLS12)}}},

		"no h2": {
			site{records: "1 . alpn=h2", protocols: []string{"http/1.1"}}, "alpn", "Serve h2 there, or give the record alpn=http/1.1.",
			[]site{{records: "1 . alpn=h2"}, {records: "1 . alpn=http/1.1", protocols: []string{"http/1.1"}}},
		},
		"no h2, and nothing else is listed": {
			site{records: "1 . alpn=h2 no-default-alpn", tls: speaking("http/1.1")}, "alpn", "in alpn the protocols that the server speaks",
			[]site{{records: "1 . alpn=http/1.1 no-default-alpn", tls: speaking("http/1.1")}},
		},
		"no http/1.1": {
			site{records: "1 . alpn=x", tls: speaking("x")}, "alpn", "give the record alpn=x no-default-alpn.",
			[]site{{records: "1 . alpn=x no-default-alpn", tls: speaking("x")}, {records: "1 . alpn=x", tls: speaking("x", "http/1.1")}},
		},
		"no http/1.1, and no record": {
			site{tls: speaking("x")}, "alpn", "publish a record with no-default-alpn",
			[]site{{records: "1 . alpn=x no-default-alpn", tls: speaking("x")}},
		},
		"QUIC without TCP": {
			site{records: "1 . alpn=h3", protocols: []string{"h3"}}, "alpn", "give the record alpn=h3 no-default-alpn.",
			[]site{{records: "1 . alpn=h3 no-default-alpn", protocols: []string{"h3"}}},
		},
	})
}

func TestAdviceOnECH(t *testing.T) {
	onlyOwnName := []string{"a.test"}
	followAdvice(t, map[string]adviceCase{
		"no ECH": {
			site{records: "1 . alpn=h2 ech=$KEY", noECH: true}, "ech-disabled", "remove ech from every record",
			[]site{{records: "1 . alpn=h2 ech=$KEY"}, {records: "1 . alpn=h2", noECH: true}},
		},
		"no ECH, and so no certificate for the public name": {
			site{records: "1 . alpn=h3 ech=$KEY", noECH: true, hosts: onlyOwnName, protocols: []string{"h3", "http/1.1"}},
			"ech-disabled", "Turn on TLS 1.3 and ECH",
			[]site{{records: "1 . ech=$KEY", hosts: onlyOwnName}, {records: "1 .", noECH: true, hosts: onlyOwnName}},
		},
		"TLS 1.2": {
			site{records: "1 . ech=$KEY", tls: upTo(tls.VersionTLS12)}, "ech-disabled", "Turn on TLS 1.3",
			[]site{{records: "1 .", tls: upTo(tls.VersionTLS12)}},
		},
		"a stale key, and no certificate for the public name": {
			site{records: "1 . ech=$OLD", hosts: onlyOwnName}, "stale-ech", "the server's current ECHConfigList",
			[]site{{records: "1 . ech=$KEY", hosts: onlyOwnName}},
		},
		"one server has another key": {
			site{records: "1 two.test ech=$KEY", second: &secondServer{ownECH: true}}, "stale-ech", "the ECH key that the other servers",
			[]site{{records: "1 two.test ech=$KEY", second: &secondServer{}}},
		},
		"a stale document": {
			site{records: "1 . ech=$KEY", document: documentWithECH("$OLD")}, "origin-svcb", "current list in the document",
			[]site{{records: "1 . ech=$KEY", document: documentWithECH("$KEY")}},
		},
		"DNS lacks the document's key": {
			site{records: "1 .", document: documentWithECH("$KEY")}, "origin-svcb", "put the records in DNS",
			[]site{{records: "1 . ech=$KEY", document: documentWithECH("$KEY")}},
		},
	})
}

func TestAdviceOnAStaleKeyHoldsTheCurrentOne(t *testing.T) {
	s := site{records: "1 . alpn=h3 ech=$OLD", protocols: []string{"h3", "http/1.1"}}.start(t)
	report := s.check()
	expectFault(t, report, "stale-ech", "Give the record ech=")

	s.records = "1 . alpn=h3 " + regexp.MustCompile(`ech=\S+`).FindString(report.Faults[0].Fix)
	expectNoFault(t, s.check())
}

// trialWithSilentUDP probes h3 at a site that has none. The TCP probes must not time out and the QUIC probe must, so
// each has a prober of its own.
func trialWithSilentUDP(t *testing.T, s site) Report {
	running := s.start(t)
	e := svcbresolve.Endpoint{
		Kind:   svcbresolve.KindService,
		Target: "a.test",
		Port:   running.origin.Port,
		Addrs:  []netip.Addr{netip.MustParseAddr("127.0.0.1")},
	}
	probe := func(protocols ...string) Trial {
		e.ALPN = protocols
		return running.newProber().ProbeEndpoint(t.Context(), running.origin, e)
	}
	trial := probe("h2", "http/1.1")
	running.timeout = shortTimeout
	trial.Probes = slices.Concat(probe("h3").Probes, trial.Probes)
	trial.Endpoint.ALPN = []string{"h3", "h2", "http/1.1"}

	var report Report
	report.checkProbes(trial, false)
	return report
}

func TestAdviceOnSilentUDP(t *testing.T) {
	expectFault(t, trialWithSilentUDP(t, site{}), "h3-not-served", "serve h3 there, or give the record alpn=h2,http/1.1.")
	expectNoFault(t, site{records: "1 . alpn=h2,http/1.1"}.start(t).check())
	expectNoFault(t, site{records: "1 . alpn=h3,h2", protocols: []string{"h3", "h2", "http/1.1"}}.start(t).check())

	onlyH3 := site{records: "1 . alpn=h3 no-default-alpn", timeout: shortTimeout}
	expectFault(t, onlyH3.start(t).check(), "h3-not-served", "Open UDP port")
}

func TestBadCertificateDoesNotMakeSilentUDPADeadAddress(t *testing.T) {
	var codes []string
	for _, f := range trialWithSilentUDP(t, site{untrusted: true}).Faults {
		codes = append(codes, f.Code)
	}
	labtest.Equal(t, "faults", strings.Join(codes, " "), "h3-not-served certificate")
}
