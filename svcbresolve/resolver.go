package svcbresolve

import (
	"cmp"
	"context"
	"crypto/x509"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// Defaults of Config.
const (
	DefaultRecordWait = 250 * time.Millisecond
	DefaultTimeout    = 5 * time.Second
	DefaultCacheBytes = 32 << 20
)

const networkPoll = 3 * time.Second

// Config configures a Resolver. The zero Config uses the system's DNS.
type Config struct {
	// Servers stand in for each other, in order. Each is IP[:port], a tcp://, tls://, https:// or quic:// URL,
	// "system" or "off". A URL may end in #IP[,IP] to say where its host is. With DOMAIN= in front, a server takes
	// the names within that domain, and only those.
	Servers []string
	// Discover replaces plain servers with their encrypted form, where they designate one that can be verified
	// (RFC 9462).
	Discover bool
	// RootCAs verify encrypted servers. Nil means the system's.
	RootCAs *x509.CertPool
	// RecordsFile names a file of local records in zone-file syntax. They beat DNS, per name and type.
	RecordsFile string

	// RecordWait is how long plain DNS may take to bring the HTTPS answer once the addresses are there.
	RecordWait time.Duration
	// Timeout bounds each query.
	Timeout time.Duration
	// ServeStale is how long past its TTL an answer may be used while DNS is down. Zero means not at all.
	ServeStale time.Duration
	// CacheBytes roughly bounds the cache's memory.
	CacheBytes int

	// OnQuery, if set, is called after each query that was sent.
	OnQuery func(took time.Duration, err error)
	// OnFlush, if set, is called after the cache was emptied, by Flush or because the network changed.
	OnFlush func()
}

// A Resolver resolves origins. It is safe for concurrent use. It owns one goroutine, which watches for changes of
// network, and one for each query in flight.
type Resolver struct {
	cfg      Config
	machine  sysdns.Machine
	local    localRecords
	warnings []string

	network      atomic.Pointer[network]
	results      atomic.Pointer[resultCache] // replaced on a flush, so that no resolution under way can refill it
	hits, misses atomic.Uint64

	stop     context.CancelFunc
	watching sync.WaitGroup
}

type resultCache = lru.Cache[Origin, cachedResult]

type cachedResult struct {
	*Result
	err   error
	until time.Time
}

// New returns a Resolver. Close it when done.
func New(cfg Config) (*Resolver, error) {
	return newResolver(cfg, sysdns.This(), networkPoll)
}

func newResolver(cfg Config, machine sysdns.Machine, poll time.Duration) (*Resolver, error) {
	cfg.RecordWait = cmp.Or(cfg.RecordWait, DefaultRecordWait)
	cfg.Timeout = cmp.Or(cfg.Timeout, DefaultTimeout)
	cfg.CacheBytes = cmp.Or(cfg.CacheBytes, DefaultCacheBytes)
	r := &Resolver{cfg: cfg, machine: machine}
	if cfg.RecordsFile != "" {
		zone, err := zonefile.Read(cfg.RecordsFile)
		if err != nil {
			return nil, err
		}
		r.local, r.warnings = indexRecords(zone.Records), zone.Warnings
	}
	ctx, stop := context.WithCancel(context.Background())
	first, err := r.openNetwork(ctx)
	if err != nil {
		stop()
		return nil, err
	}
	r.stop = stop
	r.network.Store(first)
	r.dropResults()
	r.watching.Go(func() { r.watchNetwork(ctx, poll) })
	return r, nil
}

// Resolve returns the endpoints of an origin.
//
// For an http origin it looks up the https form, and returns that form's endpoints if the records call for an upgrade.
// When a look-up fails, the Result comes with the error, for the sake of its trace.
func (r *Resolver) Resolve(ctx context.Context, origin Origin) (*Result, error) {
	results := r.results.Load()
	if cached, ok := results.Get(origin); ok && time.Until(cached.until) > 0 {
		r.hits.Add(1)
		return cached.shuffled(), cached.err
	}
	normal, err := origin.normal()
	if err != nil {
		return nil, err
	}
	r.misses.Add(1)
	p, err := newResolution(r, normal).run(ctx, (*pass).findEndpoints)
	if err != nil {
		return nil, err
	}
	if p.result.Complete() && p.validUntil.After(p.now) {
		results.Put(origin, cachedResult{p.result, p.err, p.validUntil}, p.result.size())
	}
	return p.result.shuffled(), p.err
}

// Cached reports whether Resolve would return at once.
func (r *Resolver) Cached(origin Origin) bool {
	cached, ok := r.results.Load().Get(origin)
	return ok && time.Until(cached.until) > 0
}

// Flush empties the cache.
func (r *Resolver) Flush() {
	r.network.Load().cache.Flush()
	r.dropResults()
	if r.cfg.OnFlush != nil {
		r.cfg.OnFlush()
	}
}

func (r *Resolver) dropResults() {
	r.results.Store(lru.New[Origin, cachedResult](r.cfg.CacheBytes / 2))
}

// Stats counts what a Resolver has done.
type Stats struct {
	Hits, Misses uint64 // resolutions that found a finished result in the cache, and those that did not
	Answers      int    // DNS answers held
}

// Stats returns the counts so far.
func (r *Resolver) Stats() Stats {
	return Stats{r.hits.Load(), r.misses.Load(), r.network.Load().cache.Len()}
}

// Servers describes the DNS servers in use, for a person to read.
func (r *Resolver) Servers() string { return r.network.Load().client.String() }

// Warnings lists what was dropped from Config.RecordsFile.
func (r *Resolver) Warnings() []string { return r.warnings }

// Close ends the Resolver's queries, goroutines and connections.
func (r *Resolver) Close() {
	r.stop()
	r.watching.Wait()
	r.network.Load().close()
}
