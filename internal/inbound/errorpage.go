package inbound

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// refuseHTTP closes the call's entry as a failure, and tells the client, if it is still there. A browser gets a page.
func (c call) refuseHTTP(msg *message.Request, client core.HTTPClient, err error) {
	failure := c.Refuse(err)
	if failure.Kind == fault.ClientGone {
		return
	}
	resp := refusalResponse(failure)
	switch {
	case msg.Version == "2" && msg.Header.IsGRPC():
		explainToGRPC(resp, failure)
	case wantsPage(msg):
		// A site's scripts can fetch its error page. Where the browser says that one does, it is no reader to advise.
		fromScript := msg.Header.Has("Sec-Fetch-Mode") && !navigates(msg)
		local := c.isFromThisMachine() && !fromScript
		pages.Explain(resp, pages.Visit{Entry: c.Entry, Setup: c.settings.ErrorPages, Local: local, Tunnelled: c.peer.inTunnel()})
	}
	client.Respond(resp) //nolint:errcheck // The entry has the first failure, and the connection knows of this one.
}

// wantsPage reports whether a person will see the response. Some libraries accept HTML by default, so a POST needs more proof.
func wantsPage(msg *message.Request) bool {
	sendsForm := msg.Method == http.MethodPost && navigates(msg)
	return (msg.Method == http.MethodGet || sendsForm) && strings.Contains(msg.Header.Get("Accept"), "text/html")
}

// navigates reports whether a browser is loading a document. Browsers send Sec-Fetch-Mode only to https.
func navigates(msg *message.Request) bool {
	if msg.Header.Has("Sec-Fetch-Mode") {
		return msg.Header.Get("Sec-Fetch-Mode") == "navigate"
	}
	return msg.Header.Get("Upgrade-Insecure-Requests") == "1"
}

// isFromThisMachine reports whether the client runs where the proxy does. A request that another proxy has passed on may
// be anyone's.
func (c call) isFromThisMachine() bool {
	if c.peer.socket == nil || len(c.Via) > 0 {
		return false
	}
	client := c.Client.Addr.Addr()
	return client.IsLoopback() || client == sock.AddrPort(c.peer.socket.LocalAddr()).Addr()
}

// isProbe reports whether a request in origin form comes from an error page that waits for a route's target.
func isProbe(msg *message.Request) bool {
	return msg.Target == pages.ProbePath && msg.Method == http.MethodHead && msg.Body == nil
}

// forwardProbe forwards a probe. One that finds the target still down is not recorded, since a page sends two a second for as
// long as its tab is open. So that nothing else can pass unrecorded that way, a probe loses the client's fields.
func (c call) forwardProbe(ctx context.Context, origin core.Origin, msg *message.Request, client core.HTTPClient) error {
	msg.Header = slices.DeleteFunc(msg.Header, func(field message.Field) bool { return !field.Is("Host") && !field.Is("Via") })
	err := c.settings.Engine.HTTP.Serve(ctx, c.Request, origin, msg, client)
	if err == nil || c.Entry.RoutedTo == "" {
		return err
	}
	resp := pages.KeepWaiting(fault.From(err, fault.Internal))
	if resp == nil {
		return err
	}
	client.Respond(resp) //nolint:errcheck // The connection knows of the failure.
	return nil
}
