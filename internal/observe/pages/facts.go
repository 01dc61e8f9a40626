package pages

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// facts answer questions about a failed request.
type facts struct {
	Visit
	failure *fault.Error
	host    string        // as in a URL
	attempt *dial.Attempt // the one whose error is the failure; nil if that came before or after dialling
}

func newFacts(visit Visit) facts {
	entry := visit.Entry
	f := facts{Visit: visit, failure: entry.Err, host: hostname.Bracket(entry.Origin.Host)}
	for i := range entry.Attempts {
		if a := &entry.Attempts[i]; a.Err != nil && errors.Is(f.failure, a.Err) {
			f.attempt = a
		}
	}
	return f
}

// says reports whether the failure's text has a phrase. It tells apart the causes that share a kind and leave no other trace.
func (f facts) says(phrase string) bool { return strings.Contains(f.failure.Error(), phrase) }

func (f facts) routed() bool { return f.Entry.RoutedTo != "" }

// upgraded reports whether the client asked for http, and the proxy tried https in its place.
func (f facts) upgraded() bool { return f.Entry.Upgrade != "" }

// sentForm reports whether the request may have had an effect: it is no GET, and it got as far as a server.
func (f facts) sentForm() bool {
	return f.Entry.Method != http.MethodGet && f.Entry.Route.Endpoint != nil
}

// endpoints returns those of the plan, if there is one.
func (f facts) endpoints() []svcbresolve.Endpoint {
	if f.Entry.Plan == nil {
		return nil
	}
	return f.Entry.Plan.Endpoints
}

// hasRecord reports whether an HTTPS record has given the request an endpoint.
func (f facts) hasRecord() bool {
	return slices.ContainsFunc(f.endpoints(), func(e svcbresolve.Endpoint) bool { return e.Kind != svcbresolve.KindOrigin })
}

// hasOwnAddress reports whether the host may be found without its HTTPS record.
func (f facts) hasOwnAddress() bool {
	return slices.ContainsFunc(f.endpoints(), func(e svcbresolve.Endpoint) bool {
		return e.Kind == svcbresolve.KindOrigin && (len(e.Addrs) > 0 || e.Pending)
	})
}

// diverted reports whether the failed attempt went where only an HTTPS record could have sent it.
func (f facts) diverted() bool {
	if f.attempt == nil || !f.hasRecord() {
		return false
	}
	e, origin := f.attempt.Endpoint, f.Entry.Plan.Origin
	return e.Kind != svcbresolve.KindOrigin && (e.Target != origin.Host || e.Port != origin.Port)
}

func (f facts) requiresECH() bool {
	usesTLS := f.upgraded() || f.Entry.Origin.Scheme == "https"
	return usesTLS && f.Entry.Plan != nil && f.Entry.Plan.RequireECH
}

// server names the other end in a sentence.
func (f facts) server() string {
	if f.routed() && f.Local {
		return "the server at " + f.Entry.RoutedTo
	}
	return "the server of " + f.host
}

// url returns the origin that was asked for, or for a route its target, as an argument of a command.
func (f facts) url() string {
	if f.routed() {
		return quote("http://" + f.Entry.RoutedTo)
	}
	return quote(f.Entry.Origin.String())
}
