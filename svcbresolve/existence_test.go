package svcbresolve

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestNonexistent(t *testing.T) {
	f := newFixture(t, baseZone+`
		wiki.two.test   A     127.0.0.4
		six.test        AAAA  ::1
		records.test    HTTPS 0 a.test
		no-address.test TXT   text
		dangling.test   CNAME missing.test`)
	f.system.Search = []string{"one.test", "two.test"}
	f.cfg.RecordsFile = labtest.File(t, "records", "_8443._https.local.test HTTPS 1 a.test\n*.wild.test A 127.0.0.1")
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "failing.test A"))
	f.start()
	for host, want := range map[string]bool{
		"missing.test": true, "missing": true, "wiki.": true, "dangling.test": true, "hidden.onion": true,
		"a.test": false, "wiki": false, "six.test": false, "records.test": false, "no-address.test": false,
		"local.test": false, "x.wild.test": false, "app.localhost": false, "failing.test": false, "127.0.0.9": false,
	} {
		labtest.Equal(t, host, f.Nonexistent(t.Context(), host), want)
	}
}
