package journal

import (
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/policy"
)

// OnDenial is a Sink for the entries whose destination was denied, or would have been but for report mode. It may be nil.
type OnDenial func(policy.Denial)

// Record implements Sink.
func (tell OnDenial) Record(e *Entry) {
	if tell == nil {
		return
	}
	denial := policy.Denial{
		Request: policy.Request{Client: e.Client.Addr(), User: e.User, Role: e.User, Host: e.Origin.Host, Port: e.Origin.Port},
	}
	denied := e.Err != nil && (e.Err.Kind == fault.Denied || e.Err.Kind == fault.AddressDenied)
	switch {
	case denied && e.Err.Setting == "": // a setting refuses the client, wherever it wants to go
		denial.Decision = policy.Decision{Action: policy.Deny, Rule: e.Err.Rule}
		denial.Addr, denial.Reason = e.Err.Addr, e.Err.Line()
	case e.WouldDeny != "":
		denial.Decision = policy.Decision{Action: policy.Report, Rule: e.WouldDeny}
	default:
		return
	}
	tell(denial)
}
