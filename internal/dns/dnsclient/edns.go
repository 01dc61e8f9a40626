package dnsclient

import (
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// noEDNSPeriod is how long queries go without EDNS to a server that needed that (RFC 6891 §6.2.2).
const noEDNSPeriod = 5 * time.Minute

// ednsSupport is what is known about how one server treats EDNS.
type ednsSupport struct {
	mu          sync.Mutex
	works       bool // it has answered a query that had EDNS
	brokenUntil time.Time
}

// isAnswer reports whether a reply says something about the name that was asked for.
func isAnswer(reply *dnsmsg.Reply) bool {
	return reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError
}

func (e *ednsSupport) isBroken() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return !e.works && !e.brokenUntil.IsZero() && time.Now().Before(e.brokenUntil)
}

func (e *ednsSupport) isProven() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.works
}

// copiesToTry returns how often an unanswered query is sent with EDNS before it is sent without.
func (e *ednsSupport) copiesToTry() int {
	if e.isProven() {
		return 2
	}
	return 1
}

// mayBeRejectedBy reports whether a reply to a query with EDNS may mean that the server does not know EDNS. RFC 6891 §7
// prescribes FORMERR, but home gateways send other codes, and some echo the OPT record with them.
func (e *ednsSupport) mayBeRejectedBy(reply *dnsmsg.Reply) bool {
	switch {
	case isAnswer(reply), len(reply.Reasons) > 0:
		return false
	case reply.Rcode == dns.RcodeFormatError:
		return true
	}
	return !reply.EDNS || !e.isProven()
}

// noteAnswer records the answer to a query that began with EDNS. sent is the form in which it went out last.
func (e *ednsSupport) noteAnswer(sent query, reply *dnsmsg.Reply) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if sent.noEDNS && !reply.EDNS {
		e.brokenUntil = time.Now().Add(noEDNSPeriod)
	} else {
		e.works = true
	}
}
