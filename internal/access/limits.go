package access

import (
	"net/netip"
	"sync"

	"golang.org/x/time/rate"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const maxRatedClients = 1 << 16

// Limits bound connections. Zero is no limit.
type Limits struct {
	Total     int
	PerClient int
	Rate      int // new connections a second from one client, which is also the size of a burst
}

// A Counter admits connections.
type Counter struct {
	rates *lru.Cache[netip.Addr, *rate.Limiter]

	mu       sync.Mutex
	total    int
	byClient map[netip.Addr]int
}

// NewCounter returns a Counter with nothing open.
func NewCounter() *Counter {
	return &Counter{rates: lru.New[netip.Addr, *rate.Limiter](maxRatedClients), byClient: map[netip.Addr]int{}}
}

// clientKey returns what counts as one client: an IPv4 address, or an IPv6 /64, which one machine may own.
func clientKey(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return addr
	}
	prefix, _ := addr.Prefix(64)
	return prefix.Addr()
}

// Acquire counts a connection, or says which limit it would break. Release must follow a success.
func (c *Counter) Acquire(client netip.Addr, limits Limits) error {
	key := clientKey(client)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case limits.Total > 0 && c.total >= limits.Total:
		return fault.Overloaded.Errorf("the proxy has its limit of %d open connections (--max-connections)", limits.Total).
			BySetting(SettingMaxConnections)
	case limits.PerClient > 0 && c.byClient[key] >= limits.PerClient:
		return fault.RateLimited.Errorf("this client has its limit of %d open connections (--client-connections)", limits.PerClient).
			BySetting(SettingClientConnections)
	case limits.Rate > 0 && !c.limiter(key, limits.Rate).Allow():
		return fault.RateLimited.Errorf("this client opens more than %d connections a second (--client-rate)", limits.Rate).
			BySetting(SettingClientRate)
	}
	c.total++
	c.byClient[key]++
	return nil
}

func (c *Counter) limiter(key netip.Addr, perSecond int) *rate.Limiter {
	limiter, ok := c.rates.Get(key)
	if !ok || limiter.Burst() != perSecond {
		limiter = rate.NewLimiter(rate.Limit(perSecond), perSecond)
		c.rates.Put(key, limiter, 1)
	}
	return limiter
}

// Release counts a connection as closed.
func (c *Counter) Release(client netip.Addr) {
	key := clientKey(client)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total--
	c.byClient[key]--
	if c.byClient[key] == 0 {
		delete(c.byClient, key)
	}
}

// Open returns how many connections are open.
func (c *Counter) Open() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.total
}
