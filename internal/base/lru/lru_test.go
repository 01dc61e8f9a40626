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
