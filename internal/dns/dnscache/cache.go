// Package dnscache keeps DNS answers, and shares each query among everyone who needs it.
package dnscache

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	maxQueries = 4096 // in flight at once

	// A failure that fails requests is forgotten soon, so that service returns with DNS.
	failureLife = time.Second
	// While requests can go on (without the record, or with a stale answer) DNS is retried behind their backs.
	outageLife  = 30 * time.Second
	outageRetry = 3 * time.Second
)

// ErrBusy is the error of a look-up that was refused because too many are running.
var ErrBusy = errors.New("too many DNS queries are in flight")

// Config tunes a Cache.
type Config struct {
	Bytes      int
	Timeout    time.Duration
	ServeStale time.Duration
	// OnQuery, if set, hears of each query that was sent.
	OnQuery func(took time.Duration, err error)
}

// A Cache answers questions from memory or through its client. Each query runs in a goroutine that the Cache owns, so
// an answer that comes too late for the one who asked is still kept.
type Cache struct {
	cfg     Config
	client  *dnsclient.Client
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	answers *lru.Cache[dnsmsg.Question, *Answer]

	mu      sync.Mutex
	queries map[dnsmsg.Question]*Query
}

// New returns an empty cache.
func New(client *dnsclient.Client, cfg Config) *Cache {
	c := &Cache{cfg: cfg, client: client, answers: lru.New[dnsmsg.Question, *Answer](cfg.Bytes), queries: map[dnsmsg.Question]*Query{}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Cached returns the live answer to q, or nil. If the answer is near its end it is refreshed in the background.
func (c *Cache) Cached(q dnsmsg.Question, now time.Time) *Answer {
	a, ok := c.answers.Get(q)
	if !ok || !now.Before(a.Expires) {
		return nil
	}
	if !now.Before(a.Refresh) {
		c.Ask(q)
	}
	return a
}

// Ask starts a query for q, or joins the one that is running.
func (c *Cache) Ask(q dnsmsg.Question) *Query {
	c.mu.Lock()
	defer c.mu.Unlock()
	if query := c.queries[q]; query != nil {
		return query
	}
	query := &Query{Started: time.Now()}
	switch a, ok := c.answers.Get(q); {
	case ok && query.Started.Before(a.Refresh): // it arrived since the caller looked
		query.answer = a
	case c.ctx.Err() != nil:
		query.answer = &Answer{Err: c.ctx.Err(), Owner: q.Name}
	case len(c.queries) >= maxQueries:
		query.answer = &Answer{Err: ErrBusy, Owner: q.Name}
	default:
		c.queries[q] = query
		c.running.Go(func() { c.run(q, query) })
	}
	return query
}

func (c *Cache) run(q dnsmsg.Question, query *Query) {
	ctx, cancel := context.WithTimeout(c.ctx, c.cfg.Timeout)
	defer cancel()
	route := c.client.Route(q.Name)
	var a *Answer
	reply, err := route.Exchange(ctx, q)
	now := time.Now()
	if err == nil {
		a, err = fromReply(reply, q, now)
	}
	if err != nil {
		a = c.afterFailure(q, err, route.Protected(), now)
	}
	if c.cfg.OnQuery != nil {
		c.cfg.OnQuery(now.Sub(query.Started), err)
	}
	c.mu.Lock()
	if c.queries[q] == query { // otherwise the cache was flushed meanwhile
		delete(c.queries, q)
		c.answers.Put(q, a, a.size())
	}
	c.mu.Unlock()
	query.finish(a)
}

// afterFailure decides what stands in for the answer that did not come.
func (c *Cache) afterFailure(q dnsmsg.Question, err error, protected bool, now time.Time) *Answer {
	// A protected server that answers is not down, and its SERVFAIL may be a failed validation.
	_, answered := errors.AsType[rcodeError](err)
	if old, ok := c.answers.Get(q); ok && old.Err == nil && (!protected || !answered) {
		kept := *old
		if left := old.Expires.Sub(now); left > 0 {
			kept.Refresh = now.Add(min(outageRetry, left))
			return &kept
		}
		kept.SetLifetime(old.Received)
		if limit := kept.Expires.Add(c.cfg.ServeStale); now.Before(limit) {
			left := limit.Sub(now)
			kept.Stale, kept.Refresh, kept.Expires = true, now.Add(min(outageRetry, left)), now.Add(min(outageLife, left))
			return &kept
		}
	}
	a := &Answer{Err: err, Owner: q.Name, Received: now, Refresh: now.Add(failureLife), Expires: now.Add(failureLife)}
	if !protected && (q.Type == dns.TypeHTTPS || q.Type == dns.TypeSVCB) {
		a.Expires = now.Add(outageLife)
	}
	return a
}

// Len returns the number of answers held.
func (c *Cache) Len() int { return c.answers.Len() }

// Flush forgets every answer, and those still to come.
func (c *Cache) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.queries)
	c.answers.Clear()
}

// Close ends the running queries and waits for them.
func (c *Cache) Close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.running.Wait()
}
