package hostname

import "hash/maphash"

// A nameTable is a map[string]Scope for millions of normal hosts. Against Go's map it takes less memory, keeps no
// file's text alive, and gives the garbage collector nothing to scan. BenchmarkNameTable compares the two.
type nameTable struct {
	slots  []slot   // open addressing with linear probing; the length is a power of two
	chunks [][]byte // of records: a scope, a length and a name
	count  int
}

// A slot points at a record. It is free if its hash is zero.
type slot struct {
	hash          uint32
	chunk, offset uint16
}

const (
	chunkSize    = 1 << 16
	recordHeader = 2
	minSlots     = 8
)

var seed = maphash.MakeSeed()

func hashOf(name string) uint32 { return max(uint32(maphash.String(seed, name)), 1) }

// get returns the scope of a name, or zero.
func (t *nameTable) get(name string) Scope {
	if t.count == 0 {
		return 0
	}
	s := t.find(name, hashOf(name))
	if s.hash == 0 {
		return 0
	}
	return Scope(t.record(*s)[0])
}

// add widens the scope of a name.
func (t *nameTable) add(name string, scope Scope) {
	isCrowded := 4*t.count >= 3*len(t.slots)
	if isCrowded {
		t.grow()
	}
	hash := hashOf(name)
	s := t.find(name, hash)
	if s.hash == 0 {
		*s = t.store(name, hash)
		t.count++
	}
	t.record(*s)[0] |= byte(scope)
}

// all yields each name and its scope.
func (t *nameTable) all(yield func(string, Scope) bool) {
	for _, s := range t.slots {
		if s.hash == 0 {
			continue
		}
		record := t.record(s)
		if !yield(string(record[recordHeader:]), Scope(record[0])) {
			return
		}
	}
}

// find returns the name's slot, or the free one where it belongs.
func (t *nameTable) find(name string, hash uint32) *slot {
	mask := uint32(len(t.slots) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		s := &t.slots[i]
		if s.hash == 0 || (s.hash == hash && string(t.record(*s)[recordHeader:]) == name) {
			return s
		}
	}
}

func (t *nameTable) record(s slot) []byte {
	rest := t.chunks[s.chunk][s.offset:]
	return rest[:recordHeader+int(rest[1])]
}

func (t *nameTable) store(name string, hash uint32) slot {
	switch {
	case t.chunks == nil:
		t.chunks = [][]byte{nil} // the first grows as needed, since most sets are small
	case len(t.chunks[len(t.chunks)-1])+recordHeader+len(name) > chunkSize:
		t.chunks = append(t.chunks, make([]byte, 0, chunkSize))
	}
	last := len(t.chunks) - 1
	s := slot{hash: hash, chunk: uint16(last), offset: uint16(len(t.chunks[last]))}
	t.chunks[last] = append(t.chunks[last], 0, byte(len(name)))
	t.chunks[last] = append(t.chunks[last], name...)
	return s
}

func (t *nameTable) grow() {
	old := t.slots
	t.slots = make([]slot, max(2*len(old), minSlots))
	mask := uint32(len(t.slots) - 1)
	for _, s := range old {
		if s.hash == 0 {
			continue
		}
		i := s.hash & mask
		for t.slots[i].hash != 0 {
			i = (i + 1) & mask
		}
		t.slots[i] = s
	}
}
