package policy

import "net/netip"

// A Denial is a request that a proxy has denied, or has only reported.
type Denial struct {
	Request
	Decision Decision   // its Action is Deny or Report; its Rule is empty if no rule was the cause, as when a parent denies
	Addr     netip.Addr // the address that was denied, if it was one
	Reason   string     // what the client was told; empty for Report
}
