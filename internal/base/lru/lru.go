// Package lru is a cache that is bounded by the total cost of its values, and evicts the least recently used.
//
// Recency is approximate. Entries live in two maps, the recent and the older generation, each with half of the budget.
// Using an entry moves it to the recent one. When that is full, it becomes the older one, whose entries are all
// evicted. So a hit on a busy key is one map look-up, with no list to reorder and no background goroutine.
package lru

import "sync"

// A Cache holds values whose costs add up to about its budget at most. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	budget int

	mu         sync.Mutex
	recent     map[K]entry[V]
	older      map[K]entry[V]
	recentCost int // the total cost of the entries in recent
}

type entry[V any] struct {
	value V
	cost  int
}

// New returns an empty cache. The budget is in the unit of the costs given to Put, such as bytes or entries.
func New[K comparable, V any](budget int) *Cache[K, V] {
	return &Cache[K, V]{budget: budget}
}

// Get returns the value of key, and counts as a use of it.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e, ok := c.recent[key]; ok {
		return e.value, true
	}
	e, ok := c.older[key]
	if ok {
		c.store(key, e)
	}
	return e.value, ok
}

// Put sets the value of key. It never refuses a value, even one that costs more than the budget.
func (c *Cache[K, V]) Put(key K, value V, cost int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.store(key, entry[V]{value, cost})
}

// store puts an entry in the recent generation, after starting a new one if the entry does not fit.
func (c *Cache[K, V]) store(key K, e entry[V]) {
	c.remove(key)
	full := c.recentCost+e.cost > c.budget/2
	if full || c.recent == nil {
		c.older = c.recent
		c.recent = map[K]entry[V]{}
		c.recentCost = 0
	}
	c.recent[key] = e
	c.recentCost += e.cost
}

// Delete removes key.
func (c *Cache[K, V]) Delete(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
}

func (c *Cache[K, V]) remove(key K) {
	c.recentCost -= c.recent[key].cost // zero if key is not in recent
	delete(c.recent, key)
	delete(c.older, key)
}

// Clear removes every entry.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent, c.older, c.recentCost = nil, nil, 0
}

// Len returns the number of keys.
func (c *Cache[K, V]) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.recent) + len(c.older)
}
