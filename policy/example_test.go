package policy_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/policy"
)

func Example() {
	hosts := new(policy.Hosts)
	if err := hosts.Add(".example.com"); err != nil {
		log.Fatal(err)
	}
	p := &policy.Policy{
		Rules:     []policy.Rule{{Name: "our sites", Action: policy.Allow, Hosts: hosts}},
		Unmatched: policy.Deny,
	}

	ours := policy.Request{Host: "www.example.com", Port: 443}
	decision := p.Decide(ours)
	fmt.Println(decision.Action, "by", decision.Rule)
	fmt.Println(p.Decide(policy.Request{Host: "example.org", Port: 443}).Action)

	// An allowed name must not lead to a private address.
	fmt.Println(p.CheckAddr(ours, netip.MustParseAddrPort("10.0.0.1:443")).Action)
	// Output:
	// allow by our sites
	// deny
	// deny
}
