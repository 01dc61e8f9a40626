package core

import (
	"net/http"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// concernsDestination reports whether a tunnel has failed because its host is denied, unknown or down. Any other failure
// concerns the client or the proxy, and is told in the reply to CONNECT, where a browser can act on it.
func concernsDestination(failure *fault.Error) bool {
	switch failure.Status {
	case http.StatusForbidden, http.StatusBadGateway, http.StatusGatewayTimeout:
		return failure.Setting == "" // a client that may not use the proxy gets no certificate made for it
	}
	return false
}

// A deferredFailure is the failure of a tunnel whose client has been told "connected", so that it can be shown a page. The
// first request inside takes the tunnel's place in the log. If none comes soon, the tunnel is logged itself.
//
// Its methods do nothing on nil.
type deferredFailure struct {
	tunnel  *Request
	failure *fault.Error
	timer   *time.Timer // whoever stops it has the tunnel's entry
}

func deferFailure(tunnel *Request, failure *fault.Error, patience time.Duration) *deferredFailure {
	if failure == nil {
		return nil
	}
	timer := time.AfterFunc(patience, func() { tunnel.Finish(failure) })
	return &deferredFailure{tunnel: tunnel, failure: failure, timer: timer}
}

// close logs the tunnel, unless that has been seen to. It must be called when the tunnel ends.
func (d *deferredFailure) close() {
	if d != nil && d.timer.Stop() {
		d.tunnel.Finish(d.failure)
	}
}

// passTo lets a request take the tunnel's place, if it is the first. The request makes its own try, and so finds a server that
// has come up since. But a time-out is not sat out twice: it is returned, and the request's entry gets its history.
func (d *deferredFailure) passTo(req *Request) error {
	isFirst := d != nil && d.timer.Stop()
	if !isFirst || d.failure.Status != http.StatusGatewayTimeout {
		return nil
	}
	tunnel := d.tunnel.Entry
	req.Entry.Start, req.Entry.Plan, req.Entry.Attempts = tunnel.Start, tunnel.Plan, tunnel.Attempts
	return d.failure
}
