package journal

// Needs are the facts that cost something to gather, and so are gathered only for a sink that uses them.
type Needs uint32

// The needs.
const (
	NeedServerName Needs = 1 << iota // also of a tunnel whose first bytes the proxy has no other reason to read
	NeedFields
)

// Fields are what the formats of other servers' logs take from a request's head, and from its response's.
type Fields struct {
	Version     string // of HTTP, such as "1.1"
	Referer     string // without the query
	UserAgent   string
	ContentType string // without parameters
}

// A DemandingSink is a Sink with needs, which may change at any time.
type DemandingSink interface{ Needs() Needs }

// Has reports whether a sink has the need at the moment.
func (j *Journal) Has(need Needs) bool {
	for _, sink := range j.demanding {
		if sink.Needs()&need != 0 {
			return true
		}
	}
	return false
}
