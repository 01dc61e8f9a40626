package dnscache

import (
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	// failureTTL is how long a failure is cached if it makes requests fail. It is short, so that service resumes as soon
	// as DNS does.
	failureTTL = time.Second
	// outageTTL is how long a failure is cached if requests can go on, with an old answer or without the HTTPS record.
	// It is the failure recheck timer of RFC 8767 §5.
	outageTTL = 30 * time.Second
	// recheckGrace is how long a stale answer is still used at once while the recheck runs. It outlasts the client
	// response timer, so a name that is in steady use never makes a request wait.
	recheckGrace = 3 * time.Second
)

// ErrSlow is the reason of a stale answer that is used while its refresh is still running.
var ErrSlow = errors.New("the DNS server is slow to answer")

// StaleAnswer returns the previous answer for a caller that cannot wait any longer, or nil if there is none that may be
// served. The query runs on.
func (q *Query) StaleAnswer(now time.Time) *Answer {
	a := q.fallBack(ErrSlow, now)
	if a != nil {
		a.Refresh = now // so that nothing which is built on it gets cached
	}
	return a
}

// afterFailure returns what to cache for a query that failed: the previous answer if that may still be served, or else
// the failure.
func (q *Query) afterFailure(question dnsmsg.Question, err error, protected bool, now time.Time) *Answer {
	// A protected server's SERVFAIL may be a failed DNSSEC validation, which a stale answer must not hide.
	replyErr, replied := errors.AsType[*ReplyError](err)
	mayBeBogus := protected && replied && replyErr.Rcode == dns.RcodeServerFailure

	old := q.fallBack(err, now)
	if old != nil && (old.Stale == nil || !mayBeBogus) {
		return old
	}
	if countsAsNoRecord(question, err) {
		noRecord := &Answer{Rcode: replyErr.Rcode, Reasons: replyErr.Reasons, Owner: question.Name}
		noRecord.SetLifetime(now)
		return noRecord
	}
	retryAt := now.Add(failureTTL)
	failure := &Answer{Err: err, Owner: question.Name, Received: now, Refresh: retryAt, Expires: retryAt}
	if !protected && question.IsServiceBinding() { // requests go on without the record
		failure.Expires = now.Add(outageTTL)
	}
	return failure
}

// countsAsNoRecord reports whether err is a server's way of saying that it has nothing to do with HTTPS or SVCB records.
func countsAsNoRecord(q dnsmsg.Question, err error) bool {
	replyErr, replied := errors.AsType[*ReplyError](err)
	return replied && q.IsServiceBinding() && (replyErr.IsRefusal() || replyErr.Rcode == dns.RcodeSuccess)
}

// fallBack returns a copy of the previous answer to use after a refresh failed for that cause, or nil if there is none
// that may be served.
func (q *Query) fallBack(cause error, now time.Time) *Answer {
	if q.Previous == nil || q.Previous.Err != nil {
		return nil
	}
	a := *q.Previous
	ttl := a.ttl() // Expires may have been moved
	answered := a.Rcode == dns.RcodeSuccess || a.Rcode == dns.RcodeNameError
	if !answered || ttl == 0 { // RFC 8767 §7
		return nil
	}
	recheckAt := now.Add(outageTTL)
	if a.Stale == nil && now.Before(a.Expires) {
		a.Refresh = earlier(recheckAt, a.Expires)
		return &a
	}
	limit := a.Received.Add(ttl).Add(q.serveStale)
	if q.serveStale == 0 || !now.Before(limit) {
		return nil
	}
	a.Stale = cause
	a.Refresh = earlier(recheckAt, limit)
	a.Expires = earlier(recheckAt.Add(recheckGrace), limit)
	return &a
}
