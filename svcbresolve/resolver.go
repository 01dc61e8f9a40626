package svcbresolve

import (
	"cmp"
	"context"
	"crypto/x509"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// Defaults of Config.
const (
	DefaultRecordWait = 250 * time.Millisecond
	DefaultTimeout    = dnsclient.DefaultTimeout
	DefaultCacheBytes = 32 << 20
)

const networkPollInterval = 3 * time.Second

// Config configures a Resolver. The zero Config uses the system's DNS.
type Config struct {
	// Servers lists the DNS servers, in failover order. Each is IP[:port], a tcp://, tls://, https:// or quic:// URL,
	// "system" or "off". A URL may end in #IP[,IP] to give the addresses of its host. With DOMAIN= in front, a server
	// is used for the names within that domain, and only those.
	Servers []string
	// Discover replaces plain servers with their encrypted form, where they designate one that can be verified
	// (RFC 9462).
	Discover bool
	// RootCAs verify encrypted servers. Nil means the system's.
	RootCAs *x509.CertPool
	// RecordsFile names a file of local records in zone-file syntax. They override DNS, and a name that they give an
	// address or a hint takes nothing from it.
	RecordsFile string
	// Records is the text of such a file, in place of RecordsFile.
	Records string
	// RecordsOrigin is the zone's name, for records that have relative names and no $ORIGIN line.
	RecordsOrigin string

	// RecordWait is how long to wait for the HTTPS answer over plain DNS after the addresses have arrived.
	RecordWait time.Duration
	// Timeout bounds each query to one server. At its default, it gives way to a time-out in resolv.conf.
	Timeout time.Duration
	// ServeStale is how long past its TTL an answer may be used while DNS is down. Zero means not at all.
	ServeStale time.Duration
	// CacheBytes roughly bounds the cache's memory.
	CacheBytes int

	// OnQuery, if set, is called after each query that was sent.
	OnQuery func(took time.Duration, err error)
	// OnFlush, if set, is called after the cache was emptied, by Flush or because the network or the records changed.
	OnFlush func()
}

// A Resolver resolves origins. It is safe for concurrent use. It owns one goroutine, which watches for changes of
// network, and one for each query in flight.
type Resolver struct {
	cfg Config
	env environment

	records      atomic.Pointer[recordsFile]
	network      atomic.Pointer[network]
	results      atomic.Pointer[resultCache] // replaced on a flush, so a running resolution cannot refill it
	hits, misses atomic.Uint64
	flushes      atomic.Uint64

	stop     context.CancelFunc
	watching sync.WaitGroup
}

type resultCache = lru.Cache[Origin, cachedResult]

type cachedResult struct {
	*Result
	err     error
	expires time.Time
}

func (c cachedResult) fresh() bool { return time.Until(c.expires) > 0 }

// An environment is what a Resolver depends on besides its Config. Tests supply their own.
type environment struct {
	machine      sysdns.Machine
	pollInterval time.Duration // between checks for a change of network
	dnsTimeouts  dnsclient.Timeouts
}

// New returns a Resolver. Close it when done.
func New(cfg Config) (*Resolver, error) {
	return newResolver(cfg, environment{machine: sysdns.This(), pollInterval: networkPollInterval})
}

func newResolver(cfg Config, env environment) (*Resolver, error) {
	cfg.RecordWait = cmp.Or(cfg.RecordWait, DefaultRecordWait)
	cfg.Timeout = cmp.Or(cfg.Timeout, DefaultTimeout)
	cfg.CacheBytes = cmp.Or(cfg.CacheBytes, DefaultCacheBytes)
	r := &Resolver{cfg: cfg, env: env}
	records, err := readRecordsFile(cfg)
	if err != nil {
		return nil, err
	}
	r.records.Store(records)
	ctx, stop := context.WithCancel(context.Background())
	initial, err := r.openNetwork(ctx)
	if err != nil {
		stop()
		return nil, err
	}
	r.stop = stop
	r.network.Store(initial)
	r.dropResults()
	r.watching.Go(func() { r.watchNetwork(ctx) })
	return r, nil
}

// Resolve returns the endpoints of an origin.
//
// A host with a final dot is looked up as it is, without the search list. The Result has it without the dot.
// For an http origin it looks up the https form, and returns that form's endpoints if the records call for an upgrade.
// When a look-up fails, Resolve returns a Result along with the error, so that the caller can show its trace.
func (r *Resolver) Resolve(ctx context.Context, origin Origin) (*Result, error) {
	results := r.results.Load()
	cached, ok := results.Get(origin)
	if ok && cached.fresh() {
		r.hits.Add(1)
		return cached.shuffled(), cached.err
	}
	normalized, err := origin.normalize()
	if err != nil {
		return nil, err
	}
	r.misses.Add(1)
	p, err := newResolution(r, normalized, hostname.IsAbsolute(origin.Host)).run(ctx, (*pass).findEndpoints)
	if err != nil {
		return nil, err
	}
	cacheable := p.result.Complete() && p.validUntil.After(p.now)
	if cacheable {
		results.Put(origin, cachedResult{p.result, p.err, p.validUntil}, p.result.size())
	}
	return p.result.shuffled(), p.err
}

// Cached reports whether Resolve would return at once.
func (r *Resolver) Cached(origin Origin) bool {
	cached, ok := r.results.Load().Get(origin)
	return ok && cached.fresh()
}

// Flush empties the cache.
func (r *Resolver) Flush() {
	r.network.Load().cache.Flush()
	r.flushResults()
}

// Flushes counts the occasions for Config.OnFlush. When it rises, what was learned from earlier results is out of date.
func (r *Resolver) Flushes() uint64 { return r.flushes.Load() }

func (r *Resolver) flushResults() {
	r.dropResults()
	r.flushes.Add(1)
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
	return Stats{Hits: r.hits.Load(), Misses: r.misses.Load(), Answers: r.network.Load().cache.Len()}
}

// Servers describes the DNS servers in use, for a person to read.
func (r *Resolver) Servers() string { return r.network.Load().client.String() }

// Warnings lists what was dropped from the local records.
func (r *Resolver) Warnings() []string { return r.records.Load().warnings }

// Close ends the Resolver's queries, goroutines and connections.
func (r *Resolver) Close() {
	r.stop()
	r.watching.Wait()
	r.network.Load().close()
}
