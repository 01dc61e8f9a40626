// Package dnscache caches DNS answers, and merges concurrent queries for the same question.
package dnscache

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	maxQueries = 4096 // in flight at once

	// failureTTL is how long a failure is cached if it makes requests fail. It is short, so that service resumes as soon
	// as DNS does.
	failureTTL = time.Second
	// outageTTL is how long a failure is cached if requests can go on, with a stale answer or without the HTTPS record.
	// Meanwhile the query is retried in the background.
	outageTTL = 30 * time.Second
	// outageRetry is the time between those retries while an old answer is being served.
	outageRetry = 3 * time.Second
)

// ErrBusy is the error of a look-up that was refused because too many are running.
var ErrBusy = errors.New("too many DNS queries are in flight")

// Config tunes a Cache.
type Config struct {
	Bytes      int
	Timeout    time.Duration
	ServeStale time.Duration
	// OnQuery, if set, is called after each query that was sent.
	OnQuery func(took time.Duration, err error)
}

// A Cache answers questions from memory or through its client. Each query runs in a goroutine that the Cache owns, so
// an answer that comes too late for its caller is still cached.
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
	c := &Cache{
		cfg:     cfg,
		client:  client,
		answers: lru.New[dnsmsg.Question, *Answer](cfg.Bytes),
		queries: map[dnsmsg.Question]*Query{},
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Cached returns the unexpired answer to q, or nil. An answer that will soon expire is refreshed in the background.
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
	cached, ok := c.answers.Get(q)
	switch {
	case ok && query.Started.Before(cached.Refresh): // it arrived after the caller checked the cache
		query.answer = cached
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

// run sends the query, caches the outcome, and wakes those who wait for it.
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

// afterFailure returns what to cache for a query that failed: the previous answer if that may still be served, or else
// the failure.
func (c *Cache) afterFailure(q dnsmsg.Question, err error, protected bool, now time.Time) *Answer {
	// A protected server that replies is not down. Its SERVFAIL may be a failed DNSSEC validation, which must stand.
	_, serverReplied := errors.AsType[rcodeError](err)
	mayBeBogus := protected && serverReplied

	previous, ok := c.answers.Get(q)
	if ok && previous.Err == nil && !mayBeBogus {
		if reused := c.reuse(*previous, now); reused != nil {
			return reused
		}
	}
	retryAt := now.Add(failureTTL)
	failure := &Answer{Err: err, Owner: q.Name, Received: now, Refresh: retryAt, Expires: retryAt}
	if !protected && q.IsServiceBinding() { // requests go on without the record
		failure.Expires = now.Add(outageTTL)
	}
	return failure
}

// reuse returns a copy of an answer whose refresh failed, with the time of the next retry. An expired answer is marked
// as stale (RFC 8767), and past Config.ServeStale reuse returns nil.
func (c *Cache) reuse(a Answer, now time.Time) *Answer {
	if now.Before(a.Expires) {
		a.Refresh = now.Add(min(outageRetry, a.Expires.Sub(now)))
		return &a
	}
	// Expires has been extended if the answer was stale already, so start again from its TTL.
	staleLimit := a.Received.Add(a.ttl()).Add(c.cfg.ServeStale)
	left := staleLimit.Sub(now)
	if left <= 0 {
		return nil
	}
	a.Stale = true
	a.Refresh = now.Add(min(outageRetry, left))
	a.Expires = now.Add(min(outageTTL, left))
	return &a
}

// Len returns the number of answers held.
func (c *Cache) Len() int { return c.answers.Len() }

// Flush empties the cache. The answers to the queries in flight will not be cached either.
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
