package dnsmsg

import "github.com/miekg/dns"

// Options say how a query is sent.
type Options struct {
	ID     uint16
	NoEDNS bool // for old servers, which get no AD bit either
	Pad    bool // hide the name's length on an encrypted transport (RFC 8467)
}

const (
	// UDPSize is the largest reply asked for over UDP; it avoids fragments on nearly every path.
	UDPSize           = 1232
	queryPaddingBlock = 128 // RFC 8467 §4.1
)

// Query returns the wire form of a recursive query.
func Query(q Question, opts Options) ([]byte, error) {
	msg := dns.Msg{
		// AD in a query asks the resolver to say whether it validated the answer (RFC 6840 §5.7).
		MsgHdr:   dns.MsgHdr{Id: opts.ID, RecursionDesired: true, AuthenticatedData: !opts.NoEDNS},
		Question: []dns.Question{{Name: q.Name + ".", Qtype: q.Type, Qclass: dns.ClassINET}},
	}
	if !opts.NoEDNS {
		msg.SetEdns0(UDPSize, false)
		if opts.Pad {
			Pad(&msg, queryPaddingBlock)
		}
	}
	return msg.Pack()
}

// Pad adds the EDNS padding that makes the length of msg a multiple of block (RFC 7830). msg must have an OPT record.
func Pad(msg *dns.Msg, block int) {
	padding := new(dns.EDNS0_PADDING)
	opt := msg.IsEdns0()
	opt.Option = append(opt.Option, padding) // first, so that Len counts the option's header
	padding.Padding = make([]byte, (block-msg.Len()%block)%block)
}
