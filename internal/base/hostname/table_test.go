package hostname

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestNameTableAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	name := func() string {
		n := random.IntN(20_000)
		return fmt.Sprint(n, strings.Repeat("x", n%(maxName-4)))
	}
	var table nameTable
	want := map[string]Scope{}
	for range 30_000 {
		if asked := name(); table.get(asked) != want[asked] {
			t.Fatalf("%s: got %d, want %d", asked, table.get(asked), want[asked])
		}
		added, scope := name(), Scope(1+random.IntN(3))
		table.add(added, scope)
		want[added] |= scope
	}
	if !maps.Equal(maps.Collect(table.all), want) {
		t.Error("the table lists other names than it was given")
	}
}

func BenchmarkNameTable(b *testing.B) {
	names := make([]string, 1_000_000)
	for i := range names {
		names[i] = fmt.Sprintf("ads%d.example.com", i)
	}
	b.Run("table", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			var table nameTable
			for _, name := range names {
				table.add(name, Exact)
			}
		}
	})
	b.Run("map", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			table := map[string]Scope{}
			for _, name := range names {
				table[name] |= Exact
			}
		}
	})
}
