package publish

import (
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Guard keeps a document from aiming the factory's handshakes at cloud metadata and other link-local addresses.
type Guard struct{}

var guardPolicy = policy.Policy{Guard: policy.Guard{AllowPrivate: true}}

// CheckAddr implements dial.Guard.
func (Guard) CheckAddr(to netip.AddrPort) error {
	decision := guardPolicy.CheckAddr(policy.Request{}, to)
	if decision.Action == policy.Deny {
		return fault.AddressDenied.Errorf("%s is not dialled (%s)", to, decision.Rule)
	}
	return nil
}

// CheckEndpoint implements dial.Guard.
func (Guard) CheckEndpoint(*svcbresolve.Endpoint) error { return nil }

// Strict implements dial.Guard.
func (Guard) Strict() bool { return false }
