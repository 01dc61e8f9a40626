package admin

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

const (
	defaultRows = 200
	maxRows     = 5000
	maxScanned  = 2048 // open entries read for one listing, during which the journal is locked
)

// A query chooses the connections of a listing.
type query struct {
	words        []string // in lower case
	errorsOnly   bool
	changedOnly  bool
	after, until uint64 // ids
	limit        int
	detailed     bool
}

func parseQuery(form url.Values) (query, error) {
	var firstErr error
	number := func(key string, unset, highest uint64) uint64 {
		if !form.Has(key) {
			return unset
		}
		n, err := strconv.ParseUint(form.Get(key), 10, 64)
		if err != nil || n > highest {
			firstErr = cmp.Or(firstErr, fmt.Errorf("%s must be a number from 0 to %d", key, highest))
			return unset
		}
		return n
	}
	q := query{
		words:       strings.Fields(strings.ToLower(form.Get("filter"))),
		errorsOnly:  number("errors", 0, 1) == 1,
		changedOnly: number("changed", 0, 1) == 1,
		after:       number("after", 0, math.MaxUint64),
		until:       number("until", math.MaxUint64, math.MaxUint64),
		limit:       int(number("limit", defaultRows, maxRows)),
		detailed:    number("detail", 0, 1) == 1,
	}
	return q, firstErr
}

func (q query) spans(id uint64) bool { return id > q.after && id <= q.until }

func (q query) filters() bool { return len(q.words) > 0 || q.errorsOnly || q.changedOnly }

// matches takes a request id only whole, or its digits would match any short word.
func (q query) matches(r *row) bool {
	isError := r.Failed || r.Method != "" && r.Status >= http.StatusBadRequest
	switch {
	case q.errorsOnly && !isError, q.changedOnly && len(r.Effects) == 0:
		return false
	case len(q.words) == 0:
		return true
	}
	text := r.searchText()
	missing := func(word string) bool { return word != r.RequestID && !strings.Contains(text, word) }
	return !slices.ContainsFunc(q.words, missing)
}

func (r *row) searchText() string {
	parts := []string{
		string(r.Door), r.Client, r.User, r.Method, r.Origin + r.Path, r.Endpoint, r.Protocol, r.Upgrade, r.ECH, r.Outcome, r.Error,
	}
	if r.Status != 0 {
		parts = append(parts, strconv.Itoa(r.Status))
	}
	if r.RoutedTo != "" {
		parts = append(parts, "route", r.RoutedTo)
	}
	for _, effect := range r.Effects {
		parts = append(parts, string(effect))
	}
	return strings.ToLower(strings.Join(parts, " "))
}

func (s server) connections(w http.ResponseWriter, r *http.Request) {
	q, err := parseQuery(r.URL.Query())
	switch {
	case err != nil:
		http.Error(w, err.Error(), http.StatusBadRequest)
	case q.detailed:
		writeJSON(w, list(s.Journal, q, newDetail))
	default:
		writeJSON(w, list(s.Journal, q, func(r row, _ *journal.Entry) row { return r }))
	}
}

// list shows the open entries that match, and then the closed ones. The open ones get at most half of the limit, so
// that a busy proxy's failures show too.
//
// A closed entry never changes, so those are searched once the journal is unlocked. A filter can then read a history of
// any length without holding requests up.
func list[T any](j *journal.Journal, q query, show func(row, *journal.Entry) T) []T {
	shown := []T{}
	consider := func(id uint64, e *journal.Entry, live bool) {
		r := newRow(id, e, live)
		if q.matches(&r) {
			shown = append(shown, show(r, e))
		}
	}
	type closedEntry struct {
		id    uint64
		entry *journal.Entry
	}
	var closed []closedEntry
	scanned := 0
	j.Each(func(id uint64, e *journal.Entry, live bool) bool {
		switch {
		case !q.spans(id):
			return true
		case !live:
			closed = append(closed, closedEntry{id, e})
			return q.filters() || len(closed) < q.limit
		case 2*len(shown) >= q.limit || scanned == maxScanned:
			return false
		}
		scanned++
		consider(id, e, true)
		return true
	})
	for _, c := range closed {
		if len(shown) == q.limit {
			break
		}
		consider(c.id, c.entry, false)
	}
	return shown
}

// newestID returns the highest id among the entries that were opened or closed last.
func (s server) newestID() (newest uint64) {
	scanned := 0
	s.Journal.Each(func(id uint64, _ *journal.Entry, _ bool) bool {
		newest = max(newest, id)
		scanned++
		return scanned%maxScanned != 0
	})
	return newest
}

func (s server) connection(w http.ResponseWriter, r *http.Request) {
	wanted, _ := strconv.ParseUint(r.PathValue("id"), 10, 64)
	var found *detail
	s.Journal.Each(func(id uint64, e *journal.Entry, live bool) bool {
		if id == wanted {
			found = new(newDetail(newRow(id, e, live), e))
		}
		return found == nil
	})
	if found == nil {
		http.Error(w, "that connection is no longer in the history", http.StatusNotFound)
		return
	}
	writeJSON(w, found)
}

var errEndedByOperator = fault.Revoked.Errorf("ended through the admin port")

// endConnection ends an open connection. Ids begin again with each start of the proxy, so the caller may also give the
// connection's time, which then has to match.
func (s server) endConnection(w http.ResponseWriter, r *http.Request) {
	wanted, _ := strconv.ParseUint(r.PathValue("id"), 10, 64)
	var start time.Time
	if query := r.URL.Query(); query.Has("time") && start.UnmarshalText([]byte(query.Get("time"))) != nil {
		http.Error(w, "time must be the connection's own, as the API gives it", http.StatusBadRequest)
		return
	}
	var holder journal.Aborter
	s.Journal.Each(func(id uint64, e *journal.Entry, live bool) bool {
		if live && id == wanted && (start.IsZero() || start.Equal(e.Start)) {
			holder = e.Holder()
		}
		return live && holder == nil
	})
	if holder == nil {
		http.Error(w, "no such connection is open", http.StatusNotFound)
		return
	}
	holder.Abort(errEndedByOperator)
	w.WriteHeader(http.StatusNoContent)
}
