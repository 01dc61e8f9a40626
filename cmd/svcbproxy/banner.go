package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// maxListed is how many items of a list the start-up lines show.
const maxListed = 4

// A banner is the start-up lines: where the proxy listens, what is on, and how to try it.
type banner struct {
	settings *config.Settings
	addrs    proxy.Addrs
	routes   []routing.Route
	caFile   string // empty if the proxy ends TLS for no host
	text     strings.Builder
}

func newBanner(server *proxy.Server, settings *config.Settings) *banner {
	b := &banner{settings: settings, addrs: server.Addrs()}
	for _, text := range settings.Routes {
		route, _ := routing.Parse(text) // the server has accepted it
		b.routes = append(b.routes, route)
	}
	if len(settings.Routes)+len(settings.Intercept) > 0 {
		b.caFile, _ = intercept.CertificateFile(settings.InterceptCA) // the server has opened it
	}

	for _, listener := range b.listeners() {
		b.add("proxy", "listening on "+listener)
	}
	takesProxyRequests := len(b.addrs.Plain)+len(b.addrs.TLS) > 0
	if takesProxyRequests {
		b.add("PAC", b.proxyURL()+"/proxy.pac")
	}
	b.add("admin", b.adminURL())
	b.add("DNS", server.Resolver().Servers())
	b.add("parent", settings.ParentList().String())
	b.addRoutes()
	b.add("records", settings.DNS.RecordsFile)
	b.add("intercept", summarize(settings.Intercept))
	if b.caFile != "" {
		b.add("CA", b.caFile+"; svcbproxy ca says how to trust it")
	}
	b.add("passwords", settings.Htpasswd)
	b.add("policy", "by default, "+settings.DefaultAction())
	b.add("watching", b.watched())
	if takesProxyRequests {
		b.add("try", b.curlCommand())
	}
	return b
}

// add leaves out a line that has nothing to say.
func (b *banner) add(label, text string) {
	if text != "" {
		fmt.Fprintf(&b.text, "  %-11s%s\n", label, textfile.Printable(text))
	}
}

// listeners returns each address with what it speaks.
func (b *banner) listeners() []string {
	secure := "TLS"
	if b.settings.HTTP3 {
		secure = "TLS and HTTP/3"
	}
	var listeners []string
	for _, addr := range b.addrs.TLS {
		listeners = append(listeners, fmt.Sprintf("%s (%s)", addr, secure))
	}
	for _, addr := range b.addrs.Plain {
		listeners = append(listeners, fmt.Sprintf("%s (HTTP and SOCKS)", addr))
	}
	for _, addr := range b.addrs.Transparent {
		listeners = append(listeners, fmt.Sprintf("%s (transparent: %s)", addr, transparentModes()))
	}
	return listeners
}

// transparentModes says how connections can be sent to a transparent listener of this process.
func transparentModes() string {
	switch {
	case runtime.GOOS != "linux":
		return "by DNS"
	case sock.MayTPROXY():
		return "by DNS, REDIRECT or TPROXY"
	}
	return "by DNS or REDIRECT; TPROXY needs CAP_NET_RAW"
}

// adminURL is empty if there is no admin port.
func (b *banner) adminURL() string {
	if !b.addrs.Admin.IsValid() {
		return ""
	}
	return fmt.Sprintf("http://%s/", dialable(b.addrs.Admin))
}

func (b *banner) addRoutes() {
	shown, more := shorten(b.routes)
	for _, route := range shown {
		b.add("route", fmt.Sprintf("%s -> %s", route.Name, route.Target.URL()))
	}
	if more > 0 {
		b.add("route", fmt.Sprintf("and %d more", more))
	}
}

func (b *banner) watched() string {
	switch {
	case b.settings.WatchFiles:
		return "the configuration, and every file that it names"
	case isRegularFile(b.settings.DNS.RecordsFile):
		return "the records"
	}
	return ""
}

// proxyURL is that of a plain listener, if there is one.
func (b *banner) proxyURL() string {
	if len(b.addrs.Plain) > 0 {
		return "http://" + dialable(b.addrs.Plain[0]).String()
	}
	return "https://" + dialable(b.addrs.TLS[0]).String()
}

func (b *banner) curlCommand() string {
	words := []string{"curl", "-x", shell.Quote(strings.TrimPrefix(b.proxyURL(), "http://"))}
	needsCertificate := b.settings.TLSClientCA != "" && b.settings.TLSClientAuth == "require"
	switch {
	case b.settings.Htpasswd != "":
		words = append(words, "-U", "USER") // curl asks for the password
	case needsCertificate && len(b.addrs.Plain) == 0:
		words = append(words, "--proxy-cert", "CERT", "--proxy-key", "KEY")
	}
	url, endsTLS := b.exampleURL()
	if endsTLS && strings.HasPrefix(url, "https:") {
		words = append(words, "--cacert", shell.Quote(b.caFile))
	}
	return strings.Join(append(words, shell.Quote(url)), " ")
}

// exampleURL returns a URL that shows what the settings are for, and whether the proxy ends its TLS.
func (b *banner) exampleURL() (url string, endsTLS bool) {
	if len(b.routes) > 0 {
		return urlMatching(b.routes[0].Name), true
	}
	for _, text := range slices.Concat(b.settings.Intercept, b.settings.AllowedHosts()) {
		pattern, err := hostname.ParsePattern(text)
		if err == nil {
			return urlMatching(pattern), len(b.settings.Intercept) > 0
		}
	}
	return "https://example.com/", false
}

func urlMatching(pattern hostname.Pattern) string {
	const httpPort, httpsPort = 80, 443
	host := pattern.Host
	switch {
	case host == "":
		host = "example.com"
	case pattern.Scope == hostname.Below:
		host = "www." + host
	}
	scheme, port := "https", cmp.Or(pattern.Port, httpsPort)
	if port == httpPort {
		scheme = "http"
	}
	authority := hostname.Join(host, port)
	if port == httpPort || port == httpsPort {
		authority = strings.TrimSuffix(authority, fmt.Sprint(":", port))
	}
	return scheme + "://" + authority + "/"
}

// shorten returns the first items of a long list, and how many it left out.
func shorten[Item any](items []Item) (shown []Item, more int) {
	if len(items) <= maxListed {
		return items, 0
	}
	return items[:maxListed-1], len(items) - (maxListed - 1)
}

// summarize puts a list in one short line.
func summarize(items []string) string {
	shown, more := shorten(items)
	text := strings.Join(shown, ", ")
	if more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return text
}

func isRegularFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// dialable returns an address at which a listener can be reached from this machine.
func dialable(addr netip.AddrPort) netip.AddrPort {
	if addr.Addr().IsUnspecified() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), addr.Port())
	}
	return addr
}
