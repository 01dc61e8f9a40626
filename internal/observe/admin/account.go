package admin

import (
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// An effect is one way in which records changed a request.
type effect string

const (
	effectUpgrade  effect = "upgrade"
	effectAlias    effect = "alias"
	effectTarget   effect = "target"
	effectPort     effect = "port"
	effectHint     effect = "hint"
	effectFailover effect = "failover"
	effectHTTP3    effect = "h3"
	effectECH      effect = "ech"
	effectLocal    effect = "local"
)

// What a trace says of a query's answer, and of where that came from.
const (
	answerEmpty     = "no records"
	sourceRecords   = "local records"
	sourceHosts     = "hosts file"
	sourceLocalhost = "localhost"
)

// An account is what the records did for one entry.
type account struct {
	*journal.Entry
	// destination is the endpoint that was reached, or else the first that was tried or planned. It is nil if there is
	// none, and for a route.
	destination *svcbresolve.Endpoint
	origin      *svcbresolve.Endpoint // the host's own address and port; nil if destination is
	failed      []string
}

func newAccount(e *journal.Entry) account {
	a := account{Entry: e, failed: failedEndpoints(e)}
	if e.RoutedTo != "" || e.Plan == nil || len(e.Plan.Endpoints) == 0 {
		return a
	}
	a.origin = &e.Plan.Endpoints[len(e.Plan.Endpoints)-1]
	switch {
	case a.connected():
		a.destination = e.Route.Endpoint
	case len(e.Attempts) > 0:
		a.destination = e.Attempts[0].Endpoint
	default:
		a.destination = &e.Plan.Endpoints[0]
	}
	return a
}

// effects returns nothing for a request that would have gone the same way without HTTPS, SVCB and local records.
func (a account) effects() (effects []effect) {
	if a.destination == nil {
		return nil
	}
	add := func(e effect, applies bool) {
		if applies {
			effects = append(effects, e)
		}
	}
	add(effectUpgrade, a.Upgrade != "")
	if !a.redirected() {
		add(effectAlias, a.followedAlias())
		add(effectTarget, a.changedHost() && !a.followedAlias())
		add(effectPort, a.changedPort())
		add(effectHint, a.usedHint())
		add(effectFailover, a.failedOver())
		add(effectHTTP3, a.usedHTTP3())
		add(effectECH, a.Route.ECH == dial.ECHAccepted || a.Route.ECH == dial.ECHRetried)
		add(effectLocal, a.hasLocalAddress())
	}
	local, _ := a.recordSources()
	add(effectLocal, local && len(effects) > 0 && !slices.Contains(effects, effectLocal))
	return effects
}

func (a account) connected() bool  { return a.Route.Endpoint != nil }
func (a account) redirected() bool { return a.Upgrade == "redirect" }
func (a account) hasRecords() bool { return len(a.Plan.Endpoints) > 1 }

func (a account) followedRecords() bool {
	return a.destination.Kind == svcbresolve.KindService || a.destination.Kind == svcbresolve.KindAlias
}

func (a account) usedAltSvc() bool {
	return !a.followedRecords() && a.destination.Kind != svcbresolve.KindOrigin
}

func (a account) followedAlias() bool {
	isAlias := func(e svcbresolve.Endpoint) bool { return e.Kind == svcbresolve.KindAlias }
	return a.followedRecords() && slices.ContainsFunc(a.Plan.Endpoints, isAlias)
}

// changedHost does not count the host's own CNAME or search domain, which a record's target of "." takes on.
func (a account) changedHost() bool {
	target, host := a.destination.Target, a.origin.Target
	searched := strings.HasPrefix(target, host+".") && slices.Equal(a.destination.Addrs, a.origin.Addrs)
	sameHost := target == host || searched || slices.Contains(a.origin.Via, target)
	return a.followedRecords() && !sameHost
}

func (a account) changedPort() bool {
	return a.followedRecords() && a.destination.Port != a.origin.Port
}

func (a account) usedHint() bool {
	return a.connected() && a.followedRecords() && a.destination.FromHints && !slices.Contains(a.origin.Addrs, a.Route.Addr)
}

func (a account) usedHTTP3() bool { return a.followedRecords() && a.Route.Transport == dial.QUIC }

// failedOver reports whether the request got through after one of the records' endpoints had failed.
func (a account) failedOver() bool {
	return a.connected() && !a.usedAltSvc() && len(a.failedRecords()) > 0
}

// failedRecords returns the failed endpoints that the records put before the destination.
func (a account) failedRecords() (failed []string) {
	if len(a.failed) == 0 {
		return nil
	}
	for i := range len(a.Plan.Endpoints) - 1 {
		endpoint := authority(&a.Plan.Endpoints[i])
		if endpoint == authority(a.destination) {
			break
		}
		if slices.Contains(a.failed, endpoint) && !slices.Contains(failed, endpoint) {
			failed = append(failed, endpoint)
		}
	}
	return failed
}

// hasLocalAddress reports whether the local records gave the destination its address, or a CNAME that leads to it.
func (a account) hasLocalAddress() bool {
	d := a.destination
	onlyLocalHint := d.FromHints && d.Kind != svcbresolve.KindService
	return onlyLocalHint || slices.ContainsFunc(a.Plan.Trace, func(step svcbresolve.Step) bool {
		endsCNAMEs := len(d.Via) > 0 && step.Name == d.Via[len(d.Via)-1]
		isAddress := step.Action == svcbresolve.ActionQuery && !isRecordQuery(step)
		return isAddress && step.Reason == sourceRecords && step.Data != answerEmpty && (step.Name == d.Target || endsCNAMEs)
	})
}

// recordSources reports whether the HTTPS or SVCB records in use came from the local records, from DNS, or from both.
func (a account) recordSources() (local, public bool) {
	var source string
	for _, step := range a.Plan.Trace {
		switch {
		case isRecordQuery(step):
			source = step.Reason
		case step.Action == svcbresolve.ActionKeep, step.Action == svcbresolve.ActionAlias:
			local = local || source == sourceRecords
			public = public || source != sourceRecords
		}
	}
	return local, public
}

func isRecordQuery(step svcbresolve.Step) bool {
	return step.Action == svcbresolve.ActionQuery && (step.Type == "HTTPS" || step.Type == "SVCB")
}
