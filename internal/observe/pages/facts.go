package pages

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// lateAnswerWait bounds the wait for addresses that the entry's plan lacks. A dial that has failed has waited for them already.
const lateAnswerWait = time.Second

// facts answer questions about a failed request.
type facts struct {
	Visit
	failure *fault.Error
	host    string              // as in a URL
	plan    *svcbresolve.Result // nil if nothing was looked up
	attempt *dial.Attempt       // the one whose error is the failure; nil if that came before or after dialling
}

func newFacts(visit Visit) facts {
	entry := visit.Entry
	f := facts{Visit: visit, failure: entry.Err, host: hostname.Bracket(entry.Origin.Host)}
	f.plan = entry.Plan
	if f.plan != nil && visit.Local { // only that reader's advice depends on addresses
		ctx, cancel := context.WithTimeout(context.Background(), lateAnswerWait)
		defer cancel()
		f.plan = f.plan.Wait(ctx)
	}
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
	if f.plan == nil {
		return nil
	}
	return f.plan.Endpoints
}

// hasRecord reports whether an HTTPS record has given the request an endpoint.
func (f facts) hasRecord() bool {
	return slices.ContainsFunc(f.endpoints(), func(e svcbresolve.Endpoint) bool { return e.Kind != svcbresolve.KindOrigin })
}

// hasOwnAddress reports whether the host can be found without its HTTPS record.
func (f facts) hasOwnAddress() bool {
	return slices.ContainsFunc(f.endpoints(), func(e svcbresolve.Endpoint) bool {
		return e.Kind == svcbresolve.KindOrigin && len(e.Addrs) > 0
	})
}

// diverted reports whether the failed attempt went where only an HTTPS record could have sent it.
func (f facts) diverted() bool {
	if f.attempt == nil || !f.hasRecord() {
		return false
	}
	e, origin := f.attempt.Endpoint, f.plan.Origin
	return e.Kind != svcbresolve.KindOrigin && (e.Target != origin.Host || e.Port != origin.Port)
}

func (f facts) requiresECH() bool {
	usesTLS := f.upgraded() || f.Entry.Origin.Scheme == "https"
	return usesTLS && f.plan != nil && f.plan.RequireECH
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
		return shell.Quote("http://" + f.Entry.RoutedTo)
	}
	return shell.Quote(f.Entry.Origin.String())
}
