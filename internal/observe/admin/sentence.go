package admin

import (
	"slices"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// theRequest stands for the request in a clause. The first in a sentence becomes "this request", and the others "it".
const theRequest = "\x00"

// sentence says what the records did for the request. It claims only what the entry shows.
func (a account) sentence() string {
	text := strings.Join(a.clauses(), "; ") + "."
	text = strings.Replace(text, theRequest, "this request", 1)
	text = strings.ReplaceAll(text, theRequest, "it")
	return strings.ToUpper(text[:1]) + text[1:]
}

// clauses returns the parts of the sentence. None starts with a host name, which must not get a capital.
func (a account) clauses() []string {
	switch {
	case a.Plan == nil && a.denied() && a.Door != journal.DoorDNS:
		return []string{"the proxy denied " + theRequest + " before any look-up, so records played no part"}
	case a.RoutedTo != "":
		return []string{"a route sends " + a.Origin.Host + " to " + a.RoutedTo + ", so its DNS records played no part"}
	case a.destination == nil:
		return []string{a.withoutPlan()}
	case a.redirected():
		return []string{a.subject() + " upgraded " + theRequest + ", so the proxy redirected the client to " + a.Plan.Origin.String()}
	}

	var clauses []string
	if a.hasRecords() {
		clauses = append(clauses, a.withRecords())
	} else {
		clauses = append(clauses, a.withoutRecords())
	}
	if a.hasRecords() && a.hasLocalAddress() {
		clauses = append(clauses, "a local record gave the address")
	}
	if a.usedAltSvc() {
		clauses = append(clauses, "the server's Alt-Svc field led to "+authority(a.destination))
	}
	if ending := a.ending(); ending != "" {
		clauses = append(clauses, ending)
	}
	return clauses
}

func (a account) failedAs(kinds ...*fault.Kind) bool {
	return a.Err != nil && slices.Contains(kinds, a.Err.Kind)
}

func (a account) denied() bool { return a.failedAs(fault.Denied, fault.AddressDenied) }

func (a account) withoutPlan() string {
	switch {
	case a.Door == journal.DoorDNS:
		return "this is a DNS query, so the proxy followed no record to a server"
	case a.Plan != nil:
		return "the look-up of " + a.Origin.Host + " failed, so there was no record to follow"
	case a.Err == nil:
		return "the proxy answered " + theRequest + " itself, so records played no part"
	}
	return theRequest + " ended before any look-up had finished, so records played no part"
}

func (a account) recordType() string {
	if scheme := a.Plan.Origin.Scheme; scheme == "http" || scheme == "https" {
		return "HTTPS"
	}
	return "SVCB"
}

func (a account) subject() string {
	local, public := a.recordSources()
	switch {
	case local && public:
		return "local and public " + a.recordType() + " records"
	case local:
		return "local " + a.recordType() + " records"
	}
	return a.recordType() + " records"
}

// withoutRecords says why no HTTPS or SVCB record applied.
func (a account) withoutRecords() string {
	host, recordType := a.origin.Target, a.recordType()
	traced := func(test func(svcbresolve.Step) bool) bool { return slices.ContainsFunc(a.Plan.Trace, test) }
	answeredBy := func(source string) bool {
		return traced(func(step svcbresolve.Step) bool { return step.Name == host && step.Reason == source })
	}
	isRecord := func(step svcbresolve.Step) bool {
		return step.Action == svcbresolve.ActionSkip || step.Action == svcbresolve.ActionKeep
	}
	failedQuery := func(step svcbresolve.Step) bool { return isRecordQuery(step) && step.Fault }
	_, isAddr := hostname.Addr(host)

	const unchanged = ", so records changed nothing"
	switch {
	case isAddr:
		return "the client asked for an IP address" + unchanged
	case a.hasLocalAddress():
		return "a local record gave " + host + " its address"
	case answeredBy(sourceHosts):
		return "the hosts file gave " + host + " its address" + unchanged
	case answeredBy(sourceLocalhost):
		return "the name " + host + " always means this machine" + unchanged
	case a.Plan.Origin.Scheme == "":
		return "only addresses were looked up for " + authority(a.origin) + unchanged
	case traced(isRecord):
		return "the " + recordType + " records of " + host + " could not be used, so they changed nothing"
	case traced(failedQuery):
		return "the look-up of " + recordType + " records failed or came too late" + unchanged
	}
	return "no " + recordType + " record was found for " + a.Plan.Origin.Authority() + unchanged
}

// withRecords lists what the records did.
func (a account) withRecords() string {
	var deeds []string
	add := func(deed string, applies bool) {
		if applies {
			deeds = append(deeds, deed)
		}
	}
	steering := a.steering()
	add("upgraded "+theRequest+" to https", a.Upgrade != "")
	add(steering, steering != "")
	add("gave the address as a hint", a.usedHint())
	add("let "+theRequest+" use HTTP/3", a.usedHTTP3())
	add("hid the server's name with ECH", a.Route.ECH == dial.ECHAccepted)
	add("hid the server's name with ECH, after a retry for their stale key", a.Route.ECH == dial.ECHRetried)
	add("offered ECH, which the server has switched off", a.Route.ECH == dial.ECHDisabled)
	if len(deeds) == 0 {
		return a.subject() + " changed nothing for " + theRequest
	}
	return a.subject() + " " + joinWithAnd(deeds)
}

// steering says where the records led the request. It returns nothing if that is where it would have gone anyway.
func (a account) steering() string {
	first := &a.Plan.Endpoints[0]
	firstIsElsewhere := authority(first) != authority(a.destination)
	moved := a.followedAlias() || a.changedHost() || a.changedPort()
	failed := joinWithAnd(a.failedRecords())
	switch {
	case a.usedAltSvc():
		return ""
	case !a.followedRecords() && a.failedOver():
		return "pointed to " + failed + ", which failed, and " + theRequest + " went to " + authority(a.origin) + " instead"
	case !a.followedRecords() && firstIsElsewhere:
		return "pointed to " + authority(first) + ", which " + theRequest + " passed over for " + authority(a.origin)
	case a.failedOver():
		return "sent " + theRequest + " " + a.way() + " after " + failed + " failed"
	case !moved:
		return ""
	case !a.connected():
		return "pointed " + theRequest + " " + a.way()
	}
	ranksLower := a.destination.Kind != first.Kind || a.destination.Priority != first.Priority
	if firstIsElsewhere && ranksLower {
		return "sent " + theRequest + " " + a.way() + " in place of their first choice, " + authority(first)
	}
	return "sent " + theRequest + " " + a.way()
}

func (a account) way() string {
	switch {
	case a.followedAlias():
		return "through an alias to " + authority(a.destination)
	case a.changedPort() && !a.changedHost() && !a.failedOver():
		return "to port " + strconv.Itoa(int(a.destination.Port))
	}
	return "to " + authority(a.destination)
}

// ending says why the request reached no server, or what was special about its way there.
func (a account) ending() string {
	didNotFail := func(attempt dial.Attempt) bool { return outcomeOf(attempt, a.Attempts) != attemptFailed }
	switch {
	case a.Parent != "" && a.Reused:
		return theRequest + " went through the parent proxy, on a connection that was already open"
	case a.Parent != "" && a.connected():
		return theRequest + " went through the parent proxy"
	case a.Reused:
		return theRequest + " used a connection that was already open"
	case a.connected():
		return ""
	case a.denied():
		return "the proxy then denied " + theRequest
	case a.failedAs(fault.NoSuchHost):
		return "no address was found"
	case a.failedAs(fault.DNSFailed, fault.DNSTimeout):
		return "DNS failed to give an address"
	case len(a.Attempts) > 0 && !slices.ContainsFunc(a.Attempts, didNotFail):
		return "every attempt to connect failed"
	}
	return theRequest + " was not passed on to a server"
}

func joinWithAnd(items []string) string {
	last := len(items) - 1
	if last < 1 {
		return strings.Join(items, "")
	}
	return strings.Join(items[:last], ", ") + " and " + items[last]
}
