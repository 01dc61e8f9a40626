package confine

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestAnAddressNeverStandsForAnotherName(t *testing.T) {
	labtest.Property(t, func(t *rapid.T) {
		size := rapid.IntRange(1, 8).Draw(t, "size")
		table := newStandInTable(size)
		given := map[netip.Addr]string{}
		for _, n := range rapid.SliceOf(rapid.IntRange(0, 20)).Draw(t, "names") {
			name := fmt.Sprint("host", n)
			in := rapid.SampledFrom([]netip.Prefix{standIns4, standIns6}).Draw(t, "range")
			addr, err := table.assign(name, in)
			if err != nil || !in.Contains(addr) || table.connect(addr) != name {
				t.Fatalf("%s got %s, which stands for %q: %v", name, addr, table.connect(addr), err)
			}
			if earlier, ok := given[addr]; ok && earlier != name {
				t.Fatalf("%s went to %s and to %s", addr, earlier, name)
			}
			given[addr] = name
			if len(table.numbers) > size || table.names.Len() > size {
				t.Fatalf("a table for %d names has %d", size, len(table.numbers))
			}
		}
		for addr, name := range given {
			if got := table.connect(addr); got != name && got != "" {
				t.Fatalf("%s was given to %s, and stands for %s", addr, name, got)
			}
		}
	})
}

func mustAssign(t *testing.T, table *standInTable, name string) netip.Addr {
	t.Helper()
	addr, err := table.assign(name, standIns4)
	labtest.Check(t, err)
	return addr
}

func TestAFullTableKeepsTheNamesInUse(t *testing.T) {
	table := newStandInTable(2)
	used, unused := mustAssign(t, table, "used"), mustAssign(t, table, "unused")
	table.connect(used)
	mustAssign(t, table, "new")
	labtest.Equal(t, "the name in use", table.name(used), "used")
	labtest.Equal(t, "the forgotten name", table.name(unused), "")
	labtest.Equal(t, "only the new name is unconnected", slices.Equal(table.unconnected(), []string{"new"}), true)
}

func TestNumbersDoNotWrapAround(t *testing.T) {
	table := newStandInTable(2)
	table.next = lastNumber
	last := mustAssign(t, table, "last")
	labtest.Equal(t, "the last address", last.String(), "247.255.255.255")
	_, err := table.assign("another", standIns4)
	labtest.Equal(t, "the error", err, errNoStandIns)
	labtest.Equal(t, "a known name's address", mustAssign(t, table, "last"), last)
}
