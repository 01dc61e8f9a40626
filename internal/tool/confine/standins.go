package confine

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Stand-in addresses come from ranges that the Internet does not route. The same last bits number a name in both.
var (
	standIns4 = netip.MustParsePrefix("240.0.0.0/5")  // reserved (RFC 1112 §4)
	standIns6 = netip.MustParsePrefix("2001:2::/101") // for benchmarks (RFC 5180)

	loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})
)

const (
	firstNumber = 2 // 1 is the namespace's own address
	lastNumber  = 1<<27 - 1
	maxNames    = 1 << 16
)

var errNoStandIns = errors.New("every stand-in address has been given out")

// A standInTable gives each name addresses of its own, so that a connection's destination tells the name.
//
// When it is full it forgets the name that has been unused for longest. It never gives an address out twice: a program
// may keep one for ever, and must then get a refusal, not another host.
type standInTable struct {
	mu      sync.Mutex
	next    uint32
	numbers map[string]uint32
	names   *simplelru.LRU[uint32, *standIn]
}

type standIn struct {
	name      string
	connected bool
}

func newStandInTable(size int) *standInTable {
	t := &standInTable{next: firstNumber, numbers: map[string]uint32{}}
	forget := func(_ uint32, s *standIn) { delete(t.numbers, s.name) }
	t.names, _ = simplelru.NewLRU(size, forget) // it fails only for a size below 1
	return t
}

// assign returns the address that stands for a name in one of the two ranges.
func (t *standInTable) assign(name string, in netip.Prefix) (netip.Addr, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if number, known := t.numbers[name]; known {
		t.names.Get(number) // counts as a use
		return addrOf(number, in), nil
	}
	if t.next > lastNumber {
		return netip.Addr{}, errNoStandIns
	}
	number := t.next
	t.next++
	t.numbers[name] = number
	t.names.Add(number, &standIn{name: name})
	return addrOf(number, in), nil
}

// name returns the name that addr stands for, or nothing.
func (t *standInTable) name(addr netip.Addr) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, ok := t.names.Get(numberOf(addr))
	if !ok {
		return ""
	}
	return s.name
}

// connect is name for the destination of a connection.
func (t *standInTable) connect(addr netip.Addr) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, ok := t.names.Get(numberOf(addr))
	if !ok {
		return ""
	}
	s.connected = true
	return s.name
}

// unconnected returns the names that were looked up, and no more.
func (t *standInTable) unconnected() (names []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.names.Values() {
		if !s.connected {
			names = append(names, s.name)
		}
	}
	return names
}

func isStandIn(addr netip.Addr) bool { return standIns4.Contains(addr) || standIns6.Contains(addr) }

func addrOf(number uint32, in netip.Prefix) netip.Addr {
	bytes := in.Addr().AsSlice()
	last := bytes[len(bytes)-4:]
	binary.BigEndian.PutUint32(last, binary.BigEndian.Uint32(last)|number)
	addr, _ := netip.AddrFromSlice(bytes)
	return addr
}

// numberOf returns zero, which no name has, for an address outside the ranges.
func numberOf(addr netip.Addr) uint32 {
	if !isStandIn(addr) {
		return 0
	}
	bytes := addr.As16()
	return binary.BigEndian.Uint32(bytes[12:]) & lastNumber
}
