package svcbresolve

import (
	"context"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// A network is all that holds only while the machine stays where it is: its settings, its servers, and what they said.
type network struct {
	fingerprint string
	search      sysdns.Config // empty unless names go to the system's servers
	hosts       sysdns.Hosts
	client      *dnsclient.Client
	cache       *dnscache.Cache
	closing     sync.Once
}

func (r *Resolver) openNetwork(ctx context.Context) (*network, error) {
	n := new(network)
	var err error
	if n.fingerprint, err = r.machine.Fingerprint(); err != nil {
		return nil, err
	}
	if n.hosts, err = r.machine.Hosts(); err != nil {
		return nil, err
	}
	system, err := r.machine.Config()
	if err != nil {
		return nil, err
	}
	n.client, err = dnsclient.New(ctx, dnsclient.Config{Servers: r.cfg.Servers, System: system, RootCAs: r.cfg.RootCAs, Discover: r.cfg.Discover})
	if err != nil {
		return nil, err
	}
	if n.client.UsesSystem() {
		n.search = system
	}
	n.cache = dnscache.New(n.client, dnscache.Config{
		Bytes: r.cfg.CacheBytes / 2, Timeout: r.cfg.Timeout, ServeStale: r.cfg.ServeStale, OnQuery: r.cfg.OnQuery,
	})
	return n, nil
}

func (n *network) close() {
	n.closing.Do(func() {
		n.cache.Close()
		n.client.Close()
	})
}

// watchNetwork starts afresh when the network changes, so that one network's answers cannot steer or mark the user on
// the next (§12). If the settings cannot be read, as when descriptors run out, it tries again later.
func (r *Resolver) watchNetwork(ctx context.Context, poll time.Duration) {
	for sleep(ctx, poll) {
		old := r.network.Load()
		if fingerprint, err := r.machine.Fingerprint(); err != nil || fingerprint == old.fingerprint {
			continue
		}
		next, err := r.openNetwork(ctx)
		if err != nil {
			continue
		}
		r.network.Store(next)
		r.Flush()
		r.watching.Go(func() {
			sleep(ctx, r.cfg.Timeout) // for the queries in flight
			old.close()
		})
	}
}

// sleep reports whether it slept the whole time.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
