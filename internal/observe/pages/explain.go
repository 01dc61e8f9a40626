// Package pages makes what the proxy itself shows to a browser: the page for a failed request, and the PAC file.
//
// Every sentence on the page for a failed request must be true of that request, so each is chosen from the facts in its
// journal entry. The advice_*.go files have one function for each cause.
package pages

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

var (
	//go:embed explain.html
	explainHTML string
	//go:embed explain.css
	explainCSS string
	//go:embed wait.js
	waitJS string

	explainPage = template.Must(template.New("explain").Parse(explainHTML))
)

// The page is served in the site's origin, so it may do no more than it must. Only one that waits for a route's target
// runs a script and keeps that origin, which its probes need. Pop-ups are for the link to the live page.
var (
	commonPolicy = "default-src 'none'; style-src " + hashSource(explainCSS) + "; img-src data:; " +
		"base-uri 'none'; form-action 'none'; "
	sandbox       = "sandbox allow-popups allow-popups-to-escape-sandbox"
	staticPolicy  = commonPolicy + sandbox
	waitingPolicy = commonPolicy + "script-src " + hashSource(waitJS) + "; connect-src 'self'; " +
		sandbox + " allow-scripts allow-same-origin"
)

// hashSource returns the CSP source that allows exactly this inline script or style.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(asBrowserReads(text)))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// asBrowserReads undoes the line ends of a checkout on Windows, as an HTML parser does before it hashes.
func asBrowserReads(text string) string { return strings.ReplaceAll(text, "\r\n", "\n") }

// A Visit is a failed request of a browser.
type Visit struct {
	Entry *journal.Entry // closed, with an error
	Setup *Setup
	// Local says that the reader is at the proxy's machine, and so can run its commands and change its flags. Any other
	// reader learns nothing of the network behind the proxy but what the error's own line says.
	Local bool
	// Tunnelled says that the request came through a tunnel, whose login it shares.
	Tunnelled bool
}

// page is what explain.html shows.
type page struct {
	advice
	Status     int
	StatusText string
	Detail     string
	RequestID  string
	Link       string // to the connection on the live page
	Reloads    bool   // by itself, once the wait is over
	ProbePath  string
	ProbeField string
	Style      template.CSS
	Script     template.JS
}

// HasFlag reports whether any step shows a flag.
func (p page) HasFlag() bool {
	return slices.ContainsFunc(p.Steps, func(s step) bool { return strings.HasPrefix(s.Code, "--") })
}

// Explain replaces the one-line body of an error response with a page that gives the cause, and what to try.
func Explain(resp *message.Response, visit Visit) {
	failure := visit.Entry.Err
	p := page{
		advice:     newFacts(visit).advise(),
		Status:     failure.Status,
		StatusText: http.StatusText(failure.Status),
		Detail:     failure.Line(),
		RequestID:  visit.Entry.RequestID.String(),
		Reloads:    visit.Entry.Method == http.MethodGet,
		ProbePath:  ProbePath,
		ProbeField: probeField,
		Style:      template.CSS(explainCSS), //nolint:gosec // It is our own file.
		Script:     template.JS(waitJS),      //nolint:gosec // It is our own file.
	}
	if visit.Local {
		p.Link = visit.Setup.linkTo(visit.Entry.ID())
	}
	var text strings.Builder
	if err := explainPage.Execute(&text, p); err != nil {
		return // the plain line stays
	}
	html := message.Local(resp.Status, "text/html; charset=utf-8", text.String())
	resp.Length, resp.Body = html.Length, html.Body
	resp.Header.Set("Content-Type", html.Header.Get("Content-Type"))
	policy := staticPolicy
	if p.Waits {
		policy = waitingPolicy
	}
	resp.Header.Set("Content-Security-Policy", policy)
}
