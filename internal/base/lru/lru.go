// Package lru is a cache that is bounded by the total cost of its values, and evicts the least recently used.
// The order of use is kept by golang-lru, which by itself can only bound the number of entries.
package lru

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A Cache holds values whose costs add up to its budget at most. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	budget int

	mu      sync.Mutex
	entries *simplelru.LRU[K, entry[V]]
	cost    int // of all entries
}

type entry[V any] struct {
	value V
	cost  int
}

// New returns an empty cache. The budget is in the unit of the costs given to Put, such as bytes or entries.
func New[K comparable, V any](budget int) *Cache[K, V] {
	c := &Cache[K, V]{budget: budget}
	c.reset()
	return c
}

func (c *Cache[K, V]) reset() {
	onRemove := func(_ K, e entry[V]) { c.cost -= e.cost }
	c.entries, _ = simplelru.NewLRU(math.MaxInt, onRemove) // it fails only for a size below 1
	c.cost = 0
}

// Get returns the value of key, and counts as a use of it.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries.Get(key)
	return e.value, ok
}

// Put sets the value of key. It never refuses a value: one that costs more than the budget is kept alone.
func (c *Cache[K, V]) Put(key K, value V, cost int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(key)
	c.entries.Add(key, entry[V]{value, cost})
	c.cost += cost
	for c.cost > c.budget && c.entries.Len() > 1 {
		c.entries.RemoveOldest()
	}
}

// Delete removes key.
func (c *Cache[K, V]) Delete(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(key)
}

// Clear removes every entry.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reset() // the library's Purge would keep the memory of its map
}

// Len returns the number of keys.
func (c *Cache[K, V]) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries.Len()
}
