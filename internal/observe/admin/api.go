package admin

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxRows        = 200
	maxScanned     = 4096 // entries read for one listing, during which the journal is locked
	maxFormSize    = 8 << 10
	explainTimeout = 15 * time.Second
)

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	json.NewEncoder(w).Encode(value) //nolint:errcheck // A client that left has no use for an error.
}

func (s server) status(w http.ResponseWriter, _ *http.Request) {
	resolver := s.Current().Resolver
	writeJSON(w, struct {
		Proxies []netip.AddrPort `json:"proxies"`
		DNS     string           `json:"dns"`
		Answers int              `json:"cached_answers"`
		History bool             `json:"history"`
	}{
		Proxies: s.Proxies,
		DNS:     resolver.Servers(),
		Answers: resolver.Stats().Answers,
		History: s.Journal.Keeps(),
	})
}

// A row is one line of the page's table of connections.
type row struct {
	ID       uint64       `json:"id"`
	Live     bool         `json:"live"`
	Start    time.Time    `json:"time"`
	Door     journal.Door `json:"door"`
	Client   string       `json:"client"`
	User     string       `json:"user,omitempty"`
	Method   string       `json:"method,omitempty"`
	Origin   string       `json:"origin"`
	Path     string       `json:"path,omitempty"`
	Endpoint string       `json:"endpoint,omitempty"`
	Address  netip.Addr   `json:"address,omitzero"`
	SVCB     string       `json:"svcb"`
	Protocol string       `json:"protocol,omitempty"`
	Upgrade  string       `json:"upgrade,omitempty"`
	ECH      string       `json:"ech,omitempty"`
	Reused   bool         `json:"reused"`
	Status   int          `json:"status,omitempty"`
	Sent     int64        `json:"sent"`
	Received int64        `json:"received"`
	Duration int64        `json:"duration_us"`
	Rule     string       `json:"rule,omitempty"`
	EndedBy  string       `json:"ended_by,omitempty"`
	Failed   bool         `json:"failed"`
	Outcome  string       `json:"outcome"`
	Error    string       `json:"error,omitempty"`
}

func newRow(id uint64, e *journal.Entry, live bool) row {
	r := row{
		ID:       id,
		Live:     live,
		Start:    e.Start,
		Door:     e.Door,
		Client:   e.Client.String(),
		User:     e.User,
		Method:   e.Method,
		Origin:   e.OriginText(),
		Path:     e.Path,
		Address:  e.Route.Addr,
		SVCB:     e.SVCB(),
		Protocol: e.Protocol(),
		Upgrade:  e.Upgrade,
		ECH:      string(e.Route.ECH),
		Reused:   e.Reused,
		Status:   e.Status,
		Sent:     e.Sent.Load(),
		Received: e.Received.Load(),
		Duration: e.Duration.Microseconds(),
		Rule:     e.DecidingRule(),
		EndedBy:  e.EndedBy.String(),
		Failed:   e.Failed(),
		Outcome:  e.Outcome(),
	}
	if live {
		r.Duration = time.Since(e.Start).Microseconds()
	}
	if endpoint := e.Route.Endpoint; endpoint != nil {
		r.Endpoint = hostname.Join(endpoint.Target, endpoint.Port)
	}
	if e.Err != nil {
		r.Error = e.Err.Line()
	}
	return r
}

// matches reports whether the row holds each of the words, which are in lower case.
func (r row) matches(words []string) bool {
	searchable := []string{
		string(r.Door), r.Client, r.User, r.Origin, r.Path, r.Endpoint, r.Protocol, r.Upgrade, r.ECH, r.Outcome, r.Error,
	}
	text := strings.ToLower(strings.Join(searchable, " "))
	for _, word := range words {
		if !strings.Contains(text, word) {
			return false
		}
	}
	return true
}

func (s server) connections(w http.ResponseWriter, r *http.Request) {
	words := strings.Fields(strings.ToLower(r.FormValue("filter")))
	rows, scanned := []row{}, 0
	s.Journal.Each(func(id uint64, e *journal.Entry, live bool) bool {
		row := newRow(id, e, live)
		if row.matches(words) {
			rows = append(rows, row)
		}
		scanned++
		if live { // live entries get at most half of each limit, so that a busy proxy's failures show too
			return len(rows) < maxRows/2 && scanned < maxScanned/2
		}
		return len(rows) < maxRows && scanned < maxScanned
	})
	writeJSON(w, rows)
}

type attempt struct {
	Target    string `json:"target"`
	Address   string `json:"address"`
	Transport string `json:"transport"`
	Start     int64  `json:"start_us"`
	Duration  int64  `json:"duration_us"`
	Won       bool   `json:"won"`
	Error     string `json:"error,omitempty"`
}

type detail struct {
	row
	Resolution *svcbresolve.Result `json:"resolution"`
	Attempts   []attempt           `json:"attempts"`
}

func (s server) connection(w http.ResponseWriter, r *http.Request) {
	wanted, _ := strconv.ParseUint(r.PathValue("id"), 10, 64)
	var found *detail
	s.Journal.Each(func(id uint64, e *journal.Entry, live bool) bool {
		if id == wanted {
			found = newDetail(id, e, live)
		}
		return found == nil
	})
	if found == nil {
		http.Error(w, "that connection is no longer in the history", http.StatusNotFound)
		return
	}
	writeJSON(w, found)
}

func newDetail(id uint64, e *journal.Entry, live bool) *detail {
	d := &detail{row: newRow(id, e, live), Resolution: e.Plan, Attempts: []attempt{}}
	for _, a := range e.Attempts {
		shown := attempt{
			Target:    a.Endpoint.Target,
			Address:   a.Authority(),
			Transport: a.Transport.String(),
			Start:     a.Start.Sub(e.Start).Microseconds(),
			Duration:  a.Took.Microseconds(),
			Won:       a.Won,
		}
		if a.Err != nil {
			shown.Error = a.Err.Error()
		}
		d.Attempts = append(d.Attempts, shown)
	}
	return d
}

func (s server) explain(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxFormSize)
	origin, err := svcbresolve.ParseOrigin(r.FormValue("url"))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), explainTimeout)
	defer cancel()
	var explanation struct {
		Resolution *svcbresolve.Result `json:"resolution"`
		Error      string              `json:"error,omitempty"`
	}
	origin.Host = hostname.ForLookup(origin.Host, hostname.IsAbsoluteInURL(r.FormValue("url")))
	explanation.Resolution, err = s.Current().Resolver.Resolve(ctx, origin)
	if err != nil {
		explanation.Error = err.Error()
	} else {
		explanation.Resolution = explanation.Resolution.Wait(ctx)
	}
	writeJSON(w, explanation)
}

func (s server) flush(w http.ResponseWriter, _ *http.Request) {
	s.Current().Resolver.Flush()
	w.WriteHeader(http.StatusNoContent)
}
