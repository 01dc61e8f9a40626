package pages

import (
	"net/http"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// ProbePath is what a waiting page asks its own origin for, with HEAD. The probe is admitted and forwarded as any request
// is. It has a path of its own because the page's URL may work only once, as a login's callback does.
const ProbePath = "/.well-known/svcbproxy-probe"

// probeField tells wait.js to go on waiting. Any response without it ends the wait.
const probeField = "Svcbproxy-Waiting"

// KeepWaiting returns the answer to a probe that has failed to reach a route's target, or nil if waiting will not mend
// the failure. Its status is 200, since browsers put every other on the developer's console.
func KeepWaiting(failure *fault.Error) *message.Response {
	var state string
	switch failure.Kind {
	case fault.Refused, fault.Timeout, fault.NoRoute:
		state = "down"
	case fault.Terminated: // as a container's published port does while the server inside starts
		state = "hangs-up"
	default:
		return nil
	}
	resp := message.Text(http.StatusOK, state)
	resp.Header.Set(probeField, state)
	return resp
}
