package proxy

import (
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// chooseUpgrade says how an http request gets to https (RFC 9460 §9.5). A browser that navigates should see the https
// URL; most other clients would not follow a redirect, and a WebSocket handshake never does (§9.6).
func (j *job) chooseUpgrade(req *message.Request, switching bool) string {
	mode := j.upgradeMode()
	navigating := req.Header.Get("Upgrade-Insecure-Requests") == "1"
	if !switching && req.Target != "*" && (mode == upgradeRedirect || mode == auto && navigating) {
		return upgradeRedirect
	}
	return upgradeOriginate
}

// redirect is temporary and uncacheable, since it holds only as long as the record does.
func redirect(to svcbresolve.Origin, target string) *message.Response {
	resp := message.Text(http.StatusTemporaryRedirect, to.Host+" has an HTTPS record, so it is reached over https.")
	resp.Header.Set("Location", to.String()+target)
	return resp
}

// checkUpgradeLoop recognises an https response that sends the client back to the http URL that leads to it.
func (j *job) checkUpgradeLoop(req *upstream.Request, resp *upstream.Response) error {
	if resp.Status/100 != 3 || !req.Secure || !req.Dial.Plan.Upgrade || j.upgradeMode() == off {
		return nil
	}
	// Other redirects turn a POST into a GET, which is another request.
	repeats := req.Method == http.MethodGet || req.Method == http.MethodHead ||
		resp.Status == http.StatusTemporaryRedirect || resp.Status == http.StatusPermanentRedirect
	location, _, _ := strings.Cut(resp.Header.Get("Location"), "#")
	back, target, err := splitAbsolute(req.Method, location)
	if !repeats || err != nil || back.Scheme != "http" || back.Secure() != req.Dial.Plan.Origin || target != req.Target {
		return nil
	}
	return fault.Loop.Errorf("%s has an HTTPS record, but its https side redirects back to http; start the proxy with --no-svcb %[1]s to leave it on http", back.Host)
}
