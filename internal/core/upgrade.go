package core

import (
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// The upgrade modes: how an http request for a host with an HTTPS record gets to https (RFC 9460 §9.5).
const (
	UpgradeAuto      = "auto"      // redirect a browser that navigates, and originate for everyone else
	UpgradeRedirect  = "redirect"  // send the client to the https URL
	UpgradeOriginate = "originate" // fetch the https URL for the client
	UpgradeOff       = "off"
)

// chooseUpgrade returns UpgradeRedirect or UpgradeOriginate. A browser that navigates should see the https URL; most
// other clients would not follow a redirect, and a WebSocket handshake never does (§9.6).
func chooseUpgrade(mode string, req *message.Request, switching bool) string {
	navigating := req.Header.Get("Upgrade-Insecure-Requests") == "1"
	wantsRedirect := mode == UpgradeRedirect || mode == UpgradeAuto && navigating
	canRedirect := !switching && req.Target != "*"
	if wantsRedirect && canRedirect {
		return UpgradeRedirect
	}
	return UpgradeOriginate
}

// hostAfterUpgrade returns the Host field for an http origin's https side. Only port 80 changes (RFC 9460 §9.5).
func hostAfterUpgrade(host string, from Origin) string {
	colon := strings.LastIndexByte(host, ':')
	hasPort := colon > strings.LastIndexByte(host, ']')
	if from.Port == httpPort && hasPort {
		return host[:colon]
	}
	return host
}

// redirect is temporary and uncacheable, since it holds only as long as the record does.
func redirect(to Origin, target string) *message.Response {
	resp := message.Text(http.StatusTemporaryRedirect, to.Host+" has an HTTPS record, so it is reached over https.")
	resp.Header.Set("Location", to.String()+target)
	return resp
}

func checkUpgradeLoop(mode string, req *upstream.Request, resp *upstream.Response) error {
	if mode == UpgradeOff || !undoesUpgrade(req, resp) {
		return nil
	}
	return fault.Loop.Errorf("%s has an HTTPS record, but its https side redirects back to http; "+
		"start the proxy with --no-svcb %[1]s to leave it on http", req.Dial.Plan.Origin.Host)
}

// undoesUpgrade recognises an https response that sends the client back to the http URL that leads to it.
func undoesUpgrade(req *upstream.Request, resp *upstream.Response) bool {
	upgrades := req.Secure && req.Dial.Plan.Upgrade
	if !upgrades || !redirectsSameRequest(req.Method, resp.Status) {
		return false
	}
	location, _, _ := strings.Cut(resp.Header.Get("Location"), "#")
	url, err := SplitURL(req.Method, location)
	back := url.Origin
	return err == nil && back.Scheme == "http" && back.Secure() == req.Dial.Plan.Origin && url.Target == req.Target
}

// redirectsSameRequest reports whether a client that follows the response repeats its request. Most redirects turn a
// POST into a GET, which is another request.
func redirectsSameRequest(method string, status int) bool {
	if status == http.StatusTemporaryRedirect || status == http.StatusPermanentRedirect {
		return true
	}
	return status/100 == 3 && (method == http.MethodGet || method == http.MethodHead)
}
