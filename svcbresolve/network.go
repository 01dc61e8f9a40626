package svcbresolve

import (
	"context"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// A network is the state that is valid only on the machine's current network: the system's DNS settings, the
// connections to the servers, and the cached answers.
type network struct {
	fingerprint string
	system      sysdns.Config // empty unless names go to the system's servers
	hosts       sysdns.Hosts
	client      *dnsclient.Client
	cache       *dnscache.Cache
	closeOnce   sync.Once
}

func (r *Resolver) openNetwork(ctx context.Context) (*network, error) {
	n := new(network)
	var err error
	if n.fingerprint, err = r.env.machine.Fingerprint(); err != nil {
		return nil, err
	}
	system, err := r.env.machine.Config()
	if err != nil {
		return nil, err
	}
	if n.hosts, err = r.env.machine.Hosts(system); err != nil {
		return nil, err
	}
	timeouts := r.env.dnsTimeouts
	if r.cfg.Timeout != DefaultTimeout { // the default gives way to a time-out in resolv.conf
		timeouts.Query = r.cfg.Timeout
	}
	n.client, err = dnsclient.New(ctx, dnsclient.Config{
		Servers:  r.cfg.Servers,
		System:   system,
		RootCAs:  r.cfg.RootCAs,
		Discover: r.cfg.Discover,
		Timeouts: timeouts,
	})
	if err != nil {
		return nil, err
	}
	if n.client.UsesSystem() {
		n.system = system
	}
	n.cache = dnscache.New(n.client, dnscache.Config{
		Bytes:      r.cfg.CacheBytes / 2, // the other half is for results
		ServeStale: r.cfg.ServeStale,
		OnQuery:    r.cfg.OnQuery,
	})
	return n, nil
}

func (n *network) close() {
	n.closeOnce.Do(func() {
		n.cache.Close()
		n.client.Close()
	})
}

// watchNetwork reloads the settings and flushes the cache when the network changes, so that answers from one network
// cannot redirect or identify the user on the next (§12). If the settings cannot be read, for example because file
// descriptors have run out, it tries again at the next poll.
func (r *Resolver) watchNetwork(ctx context.Context) {
	for sleep(ctx, r.env.pollInterval) {
		old := r.network.Load()
		fingerprint, err := r.env.machine.Fingerprint()
		if err != nil || fingerprint == old.fingerprint {
			continue
		}
		next, err := r.openNetwork(ctx)
		if err != nil {
			continue
		}
		r.network.Store(next)
		r.Flush()
		r.watching.Go(func() {
			sleep(ctx, r.cfg.Timeout) // a pass that is running may still start a query
			old.cache.Drain(ctx)
			old.close()
		})
	}
}

// sleep waits for d. It returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
