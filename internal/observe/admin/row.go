package admin

import (
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A row is one line of the page's table of connections.
type row struct {
	ID        uint64       `json:"id"`
	RequestID string       `json:"request_id"`
	Live      bool         `json:"live"`
	Start     time.Time    `json:"time"`
	Door      journal.Door `json:"door"`
	Client    string       `json:"client"`
	User      string       `json:"user,omitempty"`
	Method    string       `json:"method,omitempty"`
	Origin    string       `json:"origin"`
	Path      string       `json:"path,omitempty"`
	Endpoint  string       `json:"endpoint,omitempty"`
	Address   netip.Addr   `json:"address,omitzero"`
	SVCB      string       `json:"svcb"`
	Protocol  string       `json:"protocol,omitempty"`
	Upgrade   string       `json:"upgrade,omitempty"`
	ECH       string       `json:"ech,omitempty"`
	Reused    bool         `json:"reused"`
	Status    int          `json:"status,omitempty"`
	Sent      int64        `json:"sent"`
	Received  int64        `json:"received"`
	Duration  int64        `json:"duration_us"`
	Rule      string       `json:"rule,omitempty"`
	EndedBy   string       `json:"ended_by,omitempty"`
	Failed    bool         `json:"failed"`
	Outcome   string       `json:"outcome"`
	Error     string       `json:"error,omitempty"`
	RoutedTo  string       `json:"routed_to,omitempty"`
	Effects   []effect     `json:"effects,omitempty"`
}

func newRow(id uint64, e *journal.Entry, live bool) row {
	r := row{
		ID:        id,
		RequestID: e.RequestID.String(),
		Live:      live,
		Start:     e.Start,
		Door:      e.Door,
		Client:    e.Client.String(),
		User:      e.User,
		Method:    e.Method,
		Origin:    e.OriginText(),
		Path:      e.Path,
		Address:   e.Route.Addr,
		SVCB:      e.SVCB(),
		Protocol:  e.Protocol(),
		Upgrade:   e.Upgrade,
		ECH:       string(e.Route.ECH),
		Reused:    e.Reused,
		Status:    e.Status,
		Sent:      e.Sent.Load(),
		Received:  e.Received.Load(),
		Duration:  e.Duration.Microseconds(),
		Rule:      e.DecidingRule(),
		EndedBy:   e.EndedBy.String(),
		Failed:    e.Failed(),
		Outcome:   e.Outcome(),
		RoutedTo:  e.RoutedTo,
		Effects:   newAccount(e).effects(),
	}
	if live {
		r.Duration = time.Since(e.Start).Microseconds()
	}
	if endpoint := e.Route.Endpoint; endpoint != nil {
		r.Endpoint = authority(endpoint)
	}
	if e.Err != nil {
		r.Error = e.Err.Line()
	}
	return r
}

func authority(e *svcbresolve.Endpoint) string { return hostname.Join(e.Target, e.Port) }

// A detail is all that the page shows of one connection.
type detail struct {
	row
	Summary         string              `json:"summary"`
	Priority        uint16              `json:"priority,omitempty"` // of the endpoint that was reached
	Parent          string              `json:"parent,omitempty"`
	WouldDeny       string              `json:"would_deny,omitempty"`
	NotIntercepted  string              `json:"not_intercepted,omitempty"`
	Resolution      *svcbresolve.Result `json:"resolution"`
	Attempts        []attempt           `json:"attempts"`
	FailedEndpoints []string            `json:"failed_endpoints,omitempty"`
}

type attempt struct {
	Target    string         `json:"target"`
	Endpoint  string         `json:"endpoint"`
	Address   string         `json:"address"`
	Transport string         `json:"transport"`
	Start     int64          `json:"start_us"`
	Duration  int64          `json:"duration_us"`
	Won       bool           `json:"won"`
	Outcome   attemptOutcome `json:"outcome"`
	Error     string         `json:"error,omitempty"`
}

// newDetail adds to the row of an entry.
func newDetail(r row, e *journal.Entry) detail {
	account := newAccount(e)
	d := detail{
		row:             r,
		Summary:         account.sentence(),
		Parent:          e.Parent,
		WouldDeny:       e.WouldDeny,
		NotIntercepted:  e.NotIntercepted,
		Resolution:      e.Plan,
		Attempts:        []attempt{},
		FailedEndpoints: account.failed,
	}
	if account.connected() {
		d.Priority = e.Route.Endpoint.Priority
	}
	for _, a := range e.Attempts {
		shown := attempt{
			Target:    a.Endpoint.Target,
			Endpoint:  authority(a.Endpoint),
			Address:   a.Authority(),
			Transport: a.Transport.String(),
			Start:     a.Start.Sub(e.Start).Microseconds(),
			Duration:  a.Took.Microseconds(),
			Won:       a.Won,
			Outcome:   outcomeOf(a, e.Attempts),
		}
		if a.Err != nil {
			shown.Error = a.Err.Error()
		}
		d.Attempts = append(d.Attempts, shown)
	}
	return d
}
