package lru

import "testing"

func TestKeepsWhatIsUsedWithinBudget(t *testing.T) {
	const busyKey = -1
	cache := New[int, int](100)
	cache.Put(busyKey, 7, 10)
	for i := range 1000 {
		cache.Put(i, i, 10)
		if got, ok := cache.Get(busyKey); !ok || got != 7 {
			t.Fatalf("the busy key was lost at %d", i)
		}
		if cache.Len() > 10 {
			t.Fatalf("%d entries of cost 10 in a budget of 100", cache.Len())
		}
	}
	cache.Delete(busyKey)
	if _, ok := cache.Get(busyKey); ok {
		t.Error("a deleted key is still there")
	}
	cache.Clear()
	if cache.Len() != 0 {
		t.Error("Clear left entries")
	}
}

func TestAValueThatIsGoneCostsNothing(t *testing.T) {
	for name, remove := range map[string]func(*Cache[string, int]){
		"replaced": func(c *Cache[string, int]) { c.Put("large", 0, 0) },
		"deleted":  func(c *Cache[string, int]) { c.Delete("large") },
		"cleared":  (*Cache[string, int]).Clear,
	} {
		cache := New[string, int](100)
		cache.Put("large", 0, 90)
		remove(cache)
		cache.Put("first", 0, 50)
		cache.Put("second", 0, 50)
		if _, ok := cache.Get("first"); !ok {
			t.Errorf("a %s value still takes room", name)
		}
	}
}

func TestAValueOverTheBudgetIsKeptAlone(t *testing.T) {
	cache := New[string, int](100)
	cache.Put("small", 0, 1)
	cache.Put("huge", 0, 1000)
	if _, ok := cache.Get("huge"); !ok || cache.Len() != 1 {
		t.Errorf("kept: %v, among %d entries", ok, cache.Len())
	}
}
