package inbound

import (
	"net/http"
	"regexp"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// Constants of RFC 8446 §5.1 and §6.
const (
	recordAlert = 21
	alertFatal  = 2

	alertAccessDenied     = 49
	alertInternalError    = 80
	alertUnrecognizedName = 112
)

// startsLikeHTTP reports whether bytes begin with a method, whatever the target.
var startsLikeHTTP = regexp.MustCompile(`^[A-Z][A-Z_-]* `).Match

// refuse tells the client as a server would: TLS with an alert, HTTP with a response, and any other protocol with a reset.
func (c *transparentClient) refuse(failure *fault.Error) {
	patience := refusalTimeout
	if c.destination.host == "" { // it has been waited for already
		patience = 0
	}
	c.conn.SetReadDeadline(time.Now().Add(patience))
	first, _ := sniff.Resume(c.early, c.conn)

	c.renewWriteDeadline()
	var err error
	switch first.Protocol {
	case sniff.TLS:
		_, err = c.conn.Write(alertFor(failure))
	case sniff.HTTP:
		req := h1.Request{Request: message.Request{Method: http.MethodGet, Version: "1.1"}}
		_, err = c.wire.WriteResponse(&req, refusalResponse(failure), false)
	case sniff.Other:
		sock.Reset(c.conn)
		return
	}
	if err == nil {
		sock.Linger(c.conn)
	}
}

// alertFor returns the record that ends a handshake for the reason that is nearest to the failure.
func alertFor(failure *fault.Error) []byte {
	description := byte(alertInternalError)
	switch {
	case failure.Status == http.StatusForbidden, failure.Kind == fault.Unauthenticated:
		description = alertAccessDenied
	case failure.Kind == fault.NoSuchHost, failure.Kind == fault.Misdirected:
		description = alertUnrecognizedName
	}
	return []byte{recordAlert, 3, 3, 0, 2, alertFatal, description} // the version is TLS 1.2, and the length 2
}
