package proxy_test

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

func TestListStopsNamesByWhereTheyLead(t *testing.T) {
	list := labtest.File(t, "list", "||ads.test^\n@@||ok.ads.test^\n127.0.0.4/30")
	denied, err := new(policy.Lists).Hosts(list, policy.Deny)
	labtest.Check(t, err)
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{{Name: "list", Action: policy.Deny, Hosts: denied}}
	f.Zone(`x.ads.test A 127.0.0.1
		ok.ads.test A     127.0.0.1
		alias.test  CNAME x.ads.test.
		listed.test A     127.0.0.5`)
	port := f.plainOrigin("").Port

	for host, want := range map[string]string{"x.ads.test": "403", "alias.test": "403", "listed.test": "403", "ok.ads.test": "200"} {
		f.expectGet("http://"+hostPort(host, port), want)
	}
}
