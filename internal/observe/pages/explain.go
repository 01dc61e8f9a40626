// Package pages makes what the proxy itself shows to a browser: the page for a failed request, and the PAC file.
package pages

import (
	"cmp"
	_ "embed"
	"html/template"
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

//go:embed explain.html
var explainHTML string

var explainPage = template.Must(template.New("explain").Parse(explainHTML))

const (
	askOperator = "Ask whoever runs this proxy, and give them the line above."
	tryLater    = "Try again in a moment."
	checkDNS    = "Check the network, and the proxy's DNS server (--dns)."
	seeResolve  = "svcbproxy resolve shows what DNS answered."
	siteIsDown  = "The site may be down, or its HTTPS record may be out of date. " +
		"svcbproxy check shows which endpoints work."
	brokenHTTPS = "The site's HTTPS record sends it to https, so it was not tried in clear text. " +
		"To ignore the record, start the proxy with --no-svcb."
)

var advice = map[*fault.Kind]string{
	fault.NoSuchHost:      "Check the spelling of the address. " + seeResolve,
	fault.DNSFailed:       checkDNS + " " + seeResolve,
	fault.DNSTimeout:      checkDNS,
	fault.Denied:          askOperator,
	fault.AddressDenied:   askOperator,
	fault.Parent:          askOperator,
	fault.Unauthenticated: "Reload the page, and give your user name and password for the proxy.",
	fault.Refused:         siteIsDown,
	fault.Timeout:         siteIsDown,
	fault.NoRoute:         siteIsDown,
	fault.NoEndpoint:      siteIsDown,
	fault.Certificate:     brokenHTTPS + " If you trust the certificate's issuer, give it with --ca-file.",
	fault.TLS:             brokenHTTPS,
	fault.Loop:            "Trying again will not help. " + askOperator,
	fault.BadRequest:      "Check the address, and your browser's proxy settings.",
}

// explanation is what explain.html shows.
type explanation struct {
	Status                    int
	Text, Host, Cause, Advice string
}

// Explain replaces the one-line body of an error response with a page that gives the cause, and what to try.
func Explain(resp *message.Response, failure *fault.Error, host string) {
	var page strings.Builder
	err := explainPage.Execute(&page, explanation{
		Status: failure.Status,
		Text:   http.StatusText(failure.Status),
		Host:   host,
		Cause:  failure.Line(),
		Advice: cmp.Or(advice[failure.Kind], tryLater),
	})
	if err != nil {
		return // the plain line stays
	}
	html := message.Local(resp.Status, "text/html; charset=utf-8", page.String())
	resp.Length, resp.Body = html.Length, html.Body
	resp.Header.Set("Content-Type", html.Header.Get("Content-Type"))
	resp.Header.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; sandbox")
}
