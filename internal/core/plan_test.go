package core

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestTunnelToADNSServerKeepsItsProtocol(t *testing.T) {
	for _, tt := range []struct {
		askedPort, port uint16
		alpn            []string
		usable          bool
	}{
		{53, 53, nil, true},
		{53, 853, []string{"dot"}, false},
		{853, 853, []string{"dot"}, true},
		{853, 443, []string{"h2"}, false},
		{853, 443, []string{"dot"}, true},
		{853, 8853, []string{"dot"}, true},
	} {
		p := &permit{request: &Request{Entry: new(journal.Entry)}}
		plan := &svcbresolve.Result{Origin: svcbresolve.Origin{Scheme: "dns", Host: "a.test", Port: tt.askedPort}}
		transports := p.dialRequest(plan, overTCP).Use(&svcbresolve.Endpoint{Port: tt.port, ALPN: tt.alpn})
		if usable := transports != 0; usable != tt.usable {
			t.Errorf("asked for port %d, %v on port %d: usable is %v", tt.askedPort, tt.alpn, tt.port, usable)
		}
	}
}
