package admin

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxRecordsShown = 1000
	maxFormSize     = 8 << 10
	explainTimeout  = 15 * time.Second
)

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	json.NewEncoder(w).Encode(value) //nolint:errcheck // A client that left has no use for an error.
}

type reloadFailure struct {
	Time  time.Time `json:"time"`
	Error string    `json:"error"`
}

func (s server) status(w http.ResponseWriter, _ *http.Request) {
	state := s.Current()
	var failure *reloadFailure
	if state.ReloadError != nil {
		failure = &reloadFailure{Time: state.ReloadFailed, Error: state.ReloadError.Error()}
	}
	writeJSON(w, struct {
		Proxies       []netip.AddrPort `json:"proxies"`
		DNS           string           `json:"dns"`
		Answers       int              `json:"cached_answers"`
		History       bool             `json:"history"`
		Started       time.Time        `json:"started"` // ids begin again with each start
		NewestID      uint64           `json:"newest_id"`
		ReloadFailure *reloadFailure   `json:"reload_failure,omitempty"`
	}{
		Proxies:       s.Proxies,
		DNS:           state.Resolver.Servers(),
		Answers:       state.Resolver.Stats().Answers,
		History:       s.Journal.Keeps(),
		Started:       s.started,
		NewestID:      s.newestID(),
		ReloadFailure: failure,
	})
}

// overrides is what the operator has put in the place of DNS, and of the origins' certificates.
type overrides struct {
	Routes      []route  `json:"routes"`
	RecordsFile string   `json:"records_file,omitempty"`
	Records     []record `json:"records"`
	MoreRecords bool     `json:"more_records"` // than are listed
	Intercept   []string `json:"intercept,omitempty"`
	CA          bool     `json:"ca"`
}

type route struct {
	Name   string `json:"name"`
	Target string `json:"target"`
}

type record struct {
	Name string `json:"name"`
	Type string `json:"type"`
	Data string `json:"data"`
}

func (s server) overrides(w http.ResponseWriter, _ *http.Request) {
	state := s.Current()
	shown := overrides{
		Routes:      []route{},
		RecordsFile: state.RecordsFile,
		Records:     []record{},
		Intercept:   state.Intercept,
		CA:          state.CA != nil,
	}
	for _, text := range state.Routes {
		parsed, err := routing.Parse(text)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		shown.Routes = append(shown.Routes, route{Name: parsed.Name.String(), Target: parsed.Target.URL()})
	}
	for line := range state.Resolver.LocalRecords() {
		if len(shown.Records) == maxRecordsShown {
			shown.MoreRecords = true
			break
		}
		name, rest, _ := strings.Cut(line, " ")
		recordType, data, _ := strings.Cut(rest, " ")
		shown.Records = append(shown.Records, record{Name: name, Type: recordType, Data: data})
	}
	writeJSON(w, shown)
}

func (s server) certificate(w http.ResponseWriter, _ *http.Request) {
	certificate := s.Current().CA
	if certificate == nil {
		http.Error(w, "the proxy uses no CA, since it has no --route and no --intercept", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "application/x-pem-file")
	w.Header().Set("Content-Disposition", `attachment; filename="svcbproxy-ca.pem"`)
	w.Write(certificate) //nolint:errcheck // A client that left has no use for an error.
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

func (s server) reload(w http.ResponseWriter, _ *http.Request) {
	reload := s.Current().Reload
	if reload == nil {
		http.Error(w, "this proxy does not reload on request", http.StatusNotImplemented)
		return
	}
	report, err := reload()
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	writeJSON(w, struct {
		Reloaded bool     `json:"reloaded"`
		Report   []string `json:"report"`
	}{true, report})
}
