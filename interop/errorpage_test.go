package interop

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/target"
	"github.com/chromedp/chromedp"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A lateServer is a dev server that starts after its page has been asked for.
type lateServer struct {
	port     int
	starting atomic.Bool // it hangs up on every request

	mu       sync.Mutex
	requests []string
}

func (s *lateServer) start(l *labtest.Lab) {
	l.Origin(&lab.Origin{Plain: true, Listen: local(s.port), Handler: s})
}

func (s *lateServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.starting.Load() || r.URL.Path == "/crash" {
		panic(http.ErrAbortHandler)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, r.Method+" "+r.RequestURI)
	if r.Method == http.MethodHead { // as a site with a login does to every path
		http.Redirect(w, r, "https://login.test/", http.StatusFound)
		return
	}
	fmt.Fprint(w, `<!doctype html><link rel="icon" href="data:,"><h1>the app</h1>`)
}

// seen returns the requests so far.
func (s *lateServer) seen() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.requests, ", ")
}

const probeRequest = "HEAD /.well-known/svcbproxy-probe"

// awaitProbes waits until the document has had answers to so many probes, which it cannot if it reloads meanwhile.
func (b browser) awaitProbes(count int) {
	b.t.Helper()
	b.await(fmt.Sprint(`performance.getEntriesByType("resource").filter(r => r.name.endsWith("-probe")).length >= `, count))
}

// awaitHeading waits for a document with this heading. Scripts fail while one document replaces another.
func (b browser) awaitHeading(text string) {
	b.t.Helper()
	labtest.Eventually(b.t, "the heading "+text, func() bool {
		heading, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.querySelector("h1")?.innerText ?? ""`))
		return err == nil && strings.Contains(heading, text)
	})
}

func TestErrorPagesInChromium(t *testing.T) {
	l := labtest.New(t)
	servers := map[string]*lateServer{}
	flags := []string{"--intercept-ca", t.TempDir(), "--intercept", "*.shop.test", "--deny", "ads.shop.test"}
	for _, host := range []string{"secure.test", "plain.test", "form.test", "container.test"} {
		servers[host] = &lateServer{port: freePort(t)}
		flags = append(flags, "--route", fmt.Sprint(host, "=", servers[host].port))
	}
	p := startProxy(l, l.DNS.Addr.String(), flags...)
	b := startChromium(t, "proxy-server=http://"+p.addr)

	checkWaitAndReload(b, l, p, "https://secure.test", servers["secure.test"])
	checkWaitAndReload(b, l, p, "http://plain.test", servers["plain.test"])
	checkFormIsNotRepeated(b, l, servers["form.test"])
	checkServerThatHangsUp(b, l, servers["container.test"])
	checkInterceptedFailures(b, l)
}

func checkWaitAndReload(b browser, l *labtest.Lab, p *proxy, origin string, server *lateServer) {
	url := origin + "/callback?code=once#top"
	labtest.Contains(b.t, b.visit(url), fmt.Sprint("Nothing listens on port ", server.port), "reloads by itself")
	b.eval(`window.changes = 0, new MutationObserver(() => changes++).observe(document, {subtree: true, childList: true})`)
	b.awaitProbes(3)
	labtest.Equal(b.t, "changes to the page while it waits", b.eval(`window.changes`), "0")
	b.checkLayouts("waiting")

	host := origin[strings.LastIndexByte(origin, '/')+1:]
	p.await(`"origin":"` + origin + `".*"outcome":"refused"`)
	labtest.Equal(b.t, "lines in the log", strings.Count(p.printed(), `"origin":"`+origin), 1)
	history := run(b.t, "curl", "-sS", p.admin+"api/connections?filter="+host)
	labtest.Equal(b.t, "rows in the history", strings.Count(history, `"id":`), 1)
	link := b.eval(`document.links[0].href`)
	connection := run(b.t, "curl", "-sS", strings.Replace(link, "#connection=", "api/connections/", 1))
	labtest.Contains(b.t, connection, origin, "/callback")

	server.start(l)
	b.awaitHeading("the app")
	labtest.Equal(b.t, "address", b.eval(`location.href`), url)
	labtest.Equal(b.t, "requests at the server", server.seen(), probeRequest+", GET /callback?code=once")
}

func checkFormIsNotRepeated(b browser, l *labtest.Lab, server *lateServer) {
	b.eval(`document.body.innerHTML = '<form method="post" action="https://form.test/buy"></form>', document.forms[0].submit()`)
	b.awaitHeading("Nothing listens")
	b.awaitProbes(1)
	labtest.Lacks(b.t, b.eval(`document.body.innerText`), "reloads by itself")
	server.start(l)
	b.awaitText("#waiting", "Reload the page to send the form again")
	labtest.Lacks(b.t, b.eval(`document.body.innerText`), "Nothing listens", "Start the server")
	b.checkLayouts("form")
	labtest.Equal(b.t, "requests at the server", server.seen(), probeRequest)
}

func checkServerThatHangsUp(b browser, l *labtest.Lab, server *lateServer) {
	server.starting.Store(true)
	server.start(l)
	b.visit("https://container.test/")
	b.awaitText("#waiting", "closes them without an answer")
	server.starting.Store(false)
	b.awaitHeading("the app")

	labtest.Contains(b.t, b.visit("https://container.test/crash"), "ended without an answer")
	b.await(`document.getElementById("waiting") == null`) // it has found the server up, and will not reload
}

func checkInterceptedFailures(b browser, l *labtest.Lab) {
	port := l.Origin(&lab.Origin{Hosts: []string{"www.shop.test"}}).Port
	l.Zone("www.shop.test A 127.0.0.1\n_%d._https.www.shop.test HTTPS 1 . ech=%s", port, l.ECH(l.Origin(&lab.Origin{})))
	labtest.Contains(b.t, b.visit(fmt.Sprint("https://www.shop.test:", port)), "rejected the ECH key")
	b.checkLayouts("ech")
	labtest.Contains(b.t, b.visit("https://ads.shop.test/"), "The proxy does not allow ads.shop.test")
	b.checkLayouts("denied")
	labtest.Contains(b.t, b.visit("https://typo.shop.test/"), "The proxy found no address for typo.shop.test")
	b.checkLayouts("unknown")
	labtest.Equal(b.t, "origin of a page that does not wait", b.eval(`window.origin`), "null")

	b.do(chromedp.Click("a[href]"))
	labtest.Eventually(b.t, "a tab with the live page", func() bool {
		tabs, err := chromedp.Targets(b.ctx)
		labtest.Check(b.t, err)
		return slices.ContainsFunc(tabs, func(tab *target.Info) bool { return strings.Contains(tab.URL, "/#connection=") })
	})
}

// checkLayouts checks that an error page has its style and fits each window, and takes its pictures.
func (b browser) checkLayouts(name string) {
	labtest.Equal(b.t, "the policy lets the style apply", b.eval(`getComputedStyle(document.body).maxWidth != "none"`), "true")
	for _, width := range []int64{390, 1280} {
		for _, scheme := range []string{"light", "dark"} {
			_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			})
			labtest.Check(b.t, err)
			b.do(chromedp.EmulateViewport(width, 720))
			b.await(fmt.Sprint(`innerWidth == `, width))
			labtest.Equal(b.t, name+" overflows", b.eval(`document.documentElement.scrollWidth > innerWidth`), "false")
			b.screenshot(fmt.Sprint("error-", name, "-", width, "-", scheme))
		}
	}
}
