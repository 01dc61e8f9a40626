package lru

import "testing"

func TestKeepsWhatIsUsedWithinBudget(t *testing.T) {
	cache := New[int, int](100)
	cache.Put(-1, 7, 10)
	for i := range 1000 {
		cache.Put(i, i, 10)
		if got, ok := cache.Get(-1); !ok || got != 7 {
			t.Fatalf("the busy key was lost at %d", i)
		}
		if cache.Len() > 10 {
			t.Fatalf("%d entries of cost 10 in a budget of 100", cache.Len())
		}
	}
	cache.Delete(-1)
	if _, ok := cache.Get(-1); ok {
		t.Error("a deleted key is still there")
	}
	if cache.Clear(); cache.Len() != 0 {
		t.Error("Clear left entries")
	}
}
