package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	updateTimeout = 10 * time.Second
	tsigFudge     = 300 // seconds of clock skew allowed (RFC 8945 §10)
)

// An Updater is an Output that changes a zone with RFC 2136 updates. It also reads through signed queries to the same
// server, which is the only way to learn the true TTL (§7).
type Updater struct {
	Server string // host:port
	Zone   string // empty to ask the server
	Key    Key
}

// Get implements Output.
func (u Updater) Get(ctx context.Context, q dnsmsg.Question) ([]dnsmsg.Record, error) {
	records, err := u.primary().recordsAt(ctx, q.Name, q.Type)
	if isCNAME(records) {
		return nil, nil
	}
	return records, err
}

// Survey implements Output. It asks the server itself, which no cache or split DNS can mislead.
func (u Updater) Survey(ctx context.Context, _ *DNS, s Source) (Survey, error) {
	zone, err := u.zoneOf(ctx, s.Name)
	if err != nil {
		return Survey{}, err
	}
	survey, err := surveyOwner(ctx, u.primary(), s)
	if err != nil {
		return Survey{}, err
	}
	if !hostname.Within(s.host(), zone) { // the prefix is a zone of its own, so no change reaches the host
		return survey, nil
	}
	if err := protectHost(ctx, u.primary(), s); err != nil {
		return Survey{}, err
	}
	survey.hostHasAddress, err = u.hasAddress(ctx, s.host())
	return survey, err
}

// hasAddress reports whether the server gives a host an address or a CNAME.
func (u Updater) hasAddress(ctx context.Context, host string) (bool, error) {
	records, err := u.primary().recordsAt(ctx, host, dns.TypeA, dns.TypeAAAA)
	return len(records) > 0, err
}

// Put implements Output. Its prerequisites make the server refuse the update if the survey no longer holds. If the
// origin has lost its address all the same, Put undoes the update.
func (u Updater) Put(ctx context.Context, c Change) error {
	zone, err := u.zoneOf(ctx, c.Name)
	if err != nil {
		return err
	}
	old := c.Old
	if c.ownerFromWildcard { // then Old is the wildcard's
		old = nil
	}
	msg := newReplacement(zone, c.Question, old, c.New)
	msg.RRsetNotUsed(rrsetOf(c.Name, dns.TypeCNAME)) // a server ignores an addition beside one (RFC 2136 §3.4.2.2)
	if c.hostHasAddress {
		msg.NameUsed(rrsetOf(c.host(), dns.TypeANY)) // which no wildcard satisfies (RFC 2136 §1.1.3)
	}

	if err := ctx.Err(); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx) // from here on, a signal must not leave a harmful update in place
	if err := u.sendUpdate(ctx, msg); err != nil {
		return err
	}
	if harm := u.checkOrigin(ctx, c); harm != nil {
		if err := u.sendUpdate(ctx, newReplacement(zone, c.Question, c.New, old)); err != nil {
			return fmt.Errorf("%w, but %w. Check the zone now, since undoing the update failed too: %w", errChangeStands, harm, err)
		}
		return fmt.Errorf("the update was undone, because %w", harm)
	}
	return u.readBack(ctx, c)
}

// checkOrigin fails unless a host that had an address before the change still has one.
func (u Updater) checkOrigin(ctx context.Context, c Change) error {
	if !c.hostHasAddress {
		return nil
	}
	hasAddress, err := u.hasAddress(ctx, c.host())
	if err != nil {
		return fmt.Errorf("the address of %s could not be checked after it (%w)", c.host(), err)
	}
	if !hasAddress {
		return fmt.Errorf("%s had no address after it; give that name A or AAAA records of its own", c.host())
	}
	return nil
}

func (u Updater) readBack(ctx context.Context, c Change) error {
	published, err := u.Get(ctx, c.Question)
	if err != nil {
		return fmt.Errorf("%w, but cannot be read back: %w", errChangeStands, err)
	}
	if !sameRRset(published, c.New) {
		return fmt.Errorf("%w, but %s serves other records or another TTL than it was sent", errChangeStands, u.Server)
	}
	return nil
}

// newReplacement returns an update that replaces an RRset, provided that it still is old. Either set may be empty.
func newReplacement(zone string, q dnsmsg.Question, old, set []dnsmsg.Record) *dns.Msg {
	msg := new(dns.Msg).SetUpdate(zone + ".")
	if len(old) == 0 {
		msg.RRsetNotUsed(rrsetOf(q.Name, q.Type))
	} else {
		msg.Used(toRRs(old))
	}
	msg.RemoveRRset(rrsetOf(q.Name, q.Type))
	msg.Insert(toRRs(set))
	return msg
}

// rrsetOf names an RRset in the way that the update methods of miekg/dns take it.
func rrsetOf(name string, rrType uint16) []dns.RR {
	return []dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: name + ".", Rrtype: rrType}}}
}

func toRRs(records []dnsmsg.Record) (rrs []dns.RR) {
	for _, r := range records {
		rrs = append(rrs, r.RR())
	}
	return rrs
}

// sendUpdate sends an update, and explains a prerequisite that failed (RFC 2136 §3.2).
func (u Updater) sendUpdate(ctx context.Context, msg *dns.Msg) error {
	reply, err := u.exchange(ctx, msg, dns.RcodeNameError, dns.RcodeYXRrset, dns.RcodeNXRrset)
	switch {
	case err != nil:
		return err
	case reply.Rcode == dns.RcodeNameError:
		return errors.New("the host has no records of its own, so a wildcard may serve it; give it A or AAAA records first")
	case reply.Rcode != dns.RcodeSuccess:
		return fmt.Errorf("the zone changed while the records were being verified (%s); try again", dns.RcodeToString[reply.Rcode])
	}
	return nil
}

// zoneOf returns the zone that holds a name: u.Zone, or else the one that the server names.
func (u Updater) zoneOf(ctx context.Context, name string) (string, error) {
	if u.Zone != "" {
		if !hostname.Within(name, u.Zone) {
			return "", fmt.Errorf("%s is not in the zone %s", name, u.Zone)
		}
		return u.Zone, nil
	}
	zone, err := u.primary().apexOf(ctx, name)
	if err == nil && zone == "" {
		return "", fmt.Errorf("%s does not say which zone holds %s; give it with --zone", u.Server, name)
	}
	return zone, err
}

func (u Updater) primary() querier { return u.query }

func (u Updater) query(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	msg := new(dns.Msg).SetQuestion(q.Name+".", q.Type)
	msg.RecursionDesired = false
	reply, err := u.exchange(ctx, msg, dns.RcodeNameError)
	if err != nil {
		return nil, err
	}
	// The server would take an update below a delegation, and never serve it.
	isReferral := !reply.Authoritative && len(reply.Answer) == 0 && len(reply.Ns) > 0 && reply.Ns[0].Header().Rrtype == dns.TypeNS
	if isReferral {
		return nil, fmt.Errorf("%s delegates %s to other servers; give their primary with --update", u.Server, reply.Ns[0].Header().Name)
	}
	packed, err := reply.Pack()
	if err != nil {
		return nil, err
	}
	return dnsmsg.ParseReply(packed, reply.Id, q)
}

// exchange signs and sends a message. It returns the reply if that is signed, and has success or an expected code.
func (u Updater) exchange(ctx context.Context, msg *dns.Msg, expectedRcodes ...int) (*dns.Msg, error) {
	client := dns.Client{Net: "tcp", Timeout: updateTimeout, TsigSecret: map[string]string{u.Key.name: u.Key.secret}}
	msg.SetTsig(u.Key.name, u.Key.algorithm, tsigFudge, time.Now().Unix())
	reply, _, err := client.ExchangeContext(ctx, msg, u.Server)
	var signature *dns.TSIG
	if reply != nil {
		signature = reply.IsTsig()
	}
	// A refusal of the key comes with err set too, and says more than err does.
	if signature != nil && signature.Error != 0 {
		return nil, fmt.Errorf("%s refuses the TSIG key: %s", u.Server, dns.RcodeToString[int(signature.Error)])
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", u.Server, err)
	}
	if reply.Rcode != dns.RcodeSuccess && !slices.Contains(expectedRcodes, reply.Rcode) {
		return nil, fmt.Errorf("%s answered %s", u.Server, dns.RcodeToString[reply.Rcode])
	}
	if signature == nil { // miekg/dns verifies a signature only if there is one
		return nil, fmt.Errorf("the reply from %s is not signed", u.Server)
	}
	return reply, nil
}

// Commit implements Output.
func (Updater) Commit(context.Context) error { return nil }
