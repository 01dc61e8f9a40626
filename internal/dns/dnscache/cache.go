// Package dnscache caches DNS answers, and merges concurrent queries for the same question.
package dnscache

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxQueries = 4096 // in flight at once

// ErrBusy is the error of a look-up that was refused because too many are running.
var ErrBusy = errors.New("too many DNS queries are in flight")

// Config tunes a Cache.
type Config struct {
	Bytes      int
	ServeStale time.Duration
	// OnQuery, if set, is called after each query that was sent.
	OnQuery func(took time.Duration, err error)
}

// A Client sends queries. It is a *dnsclient.Client, except in tests that control the clock.
type Client interface {
	Exchange(ctx context.Context, q dnsmsg.Question) (dnsclient.Response, error)
	Protected(name string) bool
}

// A Cache answers questions from memory or through its client. Each query runs in a goroutine that the Cache owns, so
// an answer that comes too late for its caller is still cached.
type Cache struct {
	cfg     Config
	client  Client
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	answers *lru.Cache[dnsmsg.Question, *Answer]

	mu      sync.Mutex
	queries map[dnsmsg.Question]*Query
}

// New returns an empty cache.
func New(client Client, cfg Config) *Cache {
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
	previous, _ := c.answers.Get(q)
	query := &Query{Started: time.Now(), Previous: previous, serveStale: c.cfg.ServeStale}
	switch {
	case previous != nil && query.Started.Before(previous.Refresh): // it arrived after the caller checked the cache
		query.answer = previous
	case c.ctx.Err() != nil:
		query.answer = &Answer{Err: c.ctx.Err(), Owner: q.Name}
	case len(c.queries) >= maxQueries:
		query.answer = cmp.Or(query.fallBack(ErrBusy, query.Started), &Answer{Err: ErrBusy, Owner: q.Name})
	default:
		c.queries[q] = query
		c.running.Go(func() { c.run(q, query) })
	}
	return query
}

// run sends the query, caches the outcome, and wakes those who wait for it.
func (c *Cache) run(q dnsmsg.Question, query *Query) {
	var a *Answer
	response, err := c.client.Exchange(c.ctx, q)
	now := time.Now()
	if err == nil {
		a, err = fromResponse(response, q, now)
	}
	if err != nil {
		a = query.afterFailure(q, err, c.client.Protected(q.Name), now)
	}
	if countsAsNoRecord(q, err) {
		err = nil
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

// Len returns the number of answers held.
func (c *Cache) Len() int { return c.answers.Len() }

// Drain waits for the queries that are running, or for ctx to end.
func (c *Cache) Drain(ctx context.Context) {
	c.mu.Lock()
	queries := slices.Collect(maps.Values(c.queries))
	c.mu.Unlock()
	for _, query := range queries {
		ended := make(chan struct{}, 1)
		query.Notify(ended)
		select {
		case <-ended:
		case <-ctx.Done():
		}
	}
}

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
