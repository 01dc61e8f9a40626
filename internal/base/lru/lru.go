// Package lru is a bounded map that forgets what was least recently used.
//
// It keeps two generations and drops the older one whole when the newer fills. That only approximates recency, but a
// hit is one map look-up and there is no goroutine to start, wake or stop.
package lru

import "sync"

// A Cache holds values whose costs add up to about its budget at most. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	budget int

	mu     sync.Mutex
	recent map[K]entry[V]
	older  map[K]entry[V]
	spent  int // the cost of recent
}

type entry[V any] struct {
	value V
	cost  int
}

// New returns an empty cache.
func New[K comparable, V any](budget int) *Cache[K, V] {
	return &Cache[K, V]{budget: budget}
}

// Get returns the value of key, and counts as a use of it.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.recent[key]
	if !ok {
		if e, ok = c.older[key]; ok {
			c.store(key, e)
		}
	}
	return e.value, ok
}

// Put sets the value of key.
func (c *Cache[K, V]) Put(key K, value V, cost int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.store(key, entry[V]{value, cost})
}

func (c *Cache[K, V]) store(key K, e entry[V]) {
	c.remove(key)
	if c.recent == nil || c.spent+e.cost > c.budget/2 {
		c.older, c.recent, c.spent = c.recent, map[K]entry[V]{}, 0
	}
	c.recent[key] = e
	c.spent += e.cost
}

// Delete forgets key.
func (c *Cache[K, V]) Delete(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
}

func (c *Cache[K, V]) remove(key K) {
	c.spent -= c.recent[key].cost
	delete(c.recent, key)
	delete(c.older, key)
}

// Clear forgets everything.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent, c.older, c.spent = nil, nil, 0
}

// Len returns the number of keys.
func (c *Cache[K, V]) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.recent) + len(c.older)
}
