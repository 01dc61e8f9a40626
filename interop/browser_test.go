package interop

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var screenshots = flag.String("screenshots", "", "folder to save the page's screenshots in")

// A browser is one tab of Chromium. Its methods fail the test on an error.
type browser struct {
	t   *testing.T
	ctx context.Context
}

// startChromium starts a browser that resolves no name itself but direct.test, and upgrades nothing itself.
func startChromium(t *testing.T, flags ...string) browser {
	need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"),
		chromedp.NoSandbox,
		chromedp.IgnoreCertErrors,
		chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("host-resolver-rules", "MAP direct.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("disable-features", "HttpsUpgrades,HttpsFirstBalancedModeAutoEnable,DnsOverHttps"))
	for _, f := range flags {
		name, value, _ := strings.Cut(f, "=")
		options = append(options, chromedp.Flag(name, value))
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	labtest.Check(b.t, chromedp.Do(b.ctx, actions...))
}

// eval returns the value of a JavaScript expression, as a string.
func (b browser) eval(script string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	labtest.Check(b.t, err)
	return value
}

// await waits until a JavaScript expression is true.
func (b browser) await(script string) {
	b.t.Helper()
	labtest.Eventually(b.t, script, func() bool { return b.eval(script) == "true" })
}

// awaitText waits until the element that a selector finds shows each of the parts.
func (b browser) awaitText(selector string, parts ...string) {
	b.t.Helper()
	for _, part := range parts {
		b.await(fmt.Sprintf(`document.querySelector(%q)?.innerText.includes(%q)`, selector, part))
	}
}

// awaitRows waits until the admin page lists that many connections.
func (b browser) awaitRows(count int) {
	b.t.Helper()
	b.await(fmt.Sprint(`document.querySelectorAll("#rows tr").length == `, count))
}

// visit returns where a navigation ended, and the page's text.
func (b browser) visit(url string) string {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
	return b.eval(`location.href + " " + document.body.innerText.trim()`)
}

func (b browser) screenshot(name string) {
	if *screenshots != "" {
		image, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		labtest.Check(b.t, err)
		labtest.Check(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), image, 0o600))
	}
}

func TestChromiumReachesAnAliasedSiteFromAnHTTPURL(t *testing.T) {
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{Name: "the shop"})
	bind := startBIND(t, aliasedZone(origin.Port), "", "")
	resolver := startUnbound(l, bind, "")
	for scheme, door := range map[string]string{"http": "connect", "socks5": "socks5", "https": "connect"} {
		t.Run(scheme, func(t *testing.T) {
			p, address := startTLSProxy(l, resolver.plain)
			if scheme != "https" {
				address = p.addr
			}
			b := startChromium(t, "proxy-server="+scheme+"://"+address)
			labtest.Equal(t, "page", b.visit("http://shop.test/"), "https://shop.test/ the shop")
			p.await(`"origin":"http://shop.test".*"upgrade":"redirect"`)
			connections := run(t, "curl", "-sS", p.admin+"api/connections?filter=shop.test:443")
			labtest.Contains(t, connections, `"door":"`+door+`"`)
		})
	}
}

func TestChromiumSpeaksHTTP2ToTheTLSListener(t *testing.T) {
	l := labtest.New(t)
	l.Zone("plain.test A 127.0.0.1")
	echoVia := func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "via ", r.Header.Get("Via")) }
	origin := l.Origin(&lab.Origin{Plain: true, Handler: http.HandlerFunc(echoVia)})
	_, address := startTLSProxy(l, l.DNS.Addr.String())
	b := startChromium(t, "proxy-server=https://"+address)
	labtest.Contains(t, b.visit(fmt.Sprint("http://plain.test:", origin.Port)), "via 2 svcbproxy")
}

func TestPACAndErrorPage(t *testing.T) {
	l := labtest.New(t)
	// Only the proxy can resolve proxied.test, and only the browser direct.test, so a page that loads shows its route.
	l.Zone("proxied.test A 127.0.0.1")
	first, second := l.Origin(&lab.Origin{Name: "first", Plain: true}), l.Origin(&lab.Origin{Name: "second", Plain: true})
	bypass := fmt.Sprintf("direct.test:%d,*.corp.test,10.0.0.0/8,fd00::/8", first.Port)
	p := startProxy(l, l.DNS.Addr.String(), "--pac-bypass", bypass)
	script := run(t, "curl", "-sS", "http://"+p.addr+"/proxy.pac")
	b := startChromium(t, "proxy-pac-url=http://"+p.addr+"/proxy.pac")
	labtest.Contains(t, b.visit(fmt.Sprint("http://proxied.test:", first.Port)), "first")
	labtest.Contains(t, b.visit(fmt.Sprint("http://direct.test:", first.Port)), "first")
	labtest.Contains(t, b.visit(fmt.Sprint("http://direct.test:", second.Port)), "no such host: direct.test", "What to try")
	b.screenshot("error")
	labtest.Contains(t, script, `isInNet(host, "10.0.0.0", "255.0.0.0")`)
}

// demoRows is how many connections TestPage makes: the demo's seven, and one that fails.
const demoRows = 8

// TestPage uses the admin page of the demo. Each step starts where the one before left the page.
func TestPage(t *testing.T) {
	demo := start(t, binary, "demo")
	pageURL := demo.await(`watch at (\S+)`)
	proxyAddress := demo.await(`curl -i -x (\S+)`)
	run(t, "curl", "-sS", "-x", proxyAddress, "http://missing.test/")
	b := startChromium(t)
	b.do(chromedp.EmulateViewport(1180, 600), chromedp.Navigate(pageURL))

	checkConnectionList(b)
	checkKeyboardNavigation(b)
	checkExplainAndFlush(b)
	checkDarkMode(b)
	checkNarrowWindow(b)
}

func checkConnectionList(b browser) {
	b.awaitRows(demoRows)
	b.awaitText("body", "http://modern.test/", "h3", "accepted", "originate", "no such host")
	external := b.eval(`performance.getEntriesByType("resource").filter(r => !r.name.startsWith(location.origin))`)
	labtest.Equal(b.t, "loaded from elsewhere", external, "")
}

func checkKeyboardNavigation(b browser) {
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + "bank")) // past the flush button, into the filter
	b.awaitRows(1)
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + kb.Enter)) // past Pause, to open the row that is left
	b.await(`document.activeElement.id == "detail-title"`)
	b.awaitText("#detail", "priority 1", "priority 2", "failed: connection refused", "won")
	b.eval(`(filter.value = "", filter.dispatchEvent(new Event("input")))`)
	b.awaitRows(demoRows)
	b.screenshot("page")
	b.do(chromedp.KeyEvent(kb.Escape))
	b.await(`document.activeElement.textContent == "bank.test:443"`) // the focus returns to the row
}

func checkExplainAndFlush(b browser) {
	b.do(chromedp.SendKeys("#url", "http://shop.test/"+kb.Enter))
	b.awaitText("#explanation", "alias from shop.test")
	b.do(chromedp.Focus("#flush"), chromedp.KeyEvent(kb.Enter))
	b.awaitText("#notice", "flushed")
	b.awaitText("#status", " 0 answers")
}

func checkDarkMode(b browser) {
	const background = `getComputedStyle(document.body).backgroundColor`
	light := b.eval(background)
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}},
	})
	labtest.Check(b.t, err)
	b.await(fmt.Sprintf("%s != %q", background, light))
	b.eval(`[...document.querySelectorAll("#rows button")].find(b => b.innerText == "shop.test:443").click()`)
	b.eval(`document.querySelectorAll("details").forEach(d => d.open = true)`)
	b.await(`!detail.hidden`)
	b.screenshot("dark")
}

func checkNarrowWindow(b browser) {
	b.do(chromedp.EmulateViewport(360, 700))
	b.await(`innerWidth == 360`)
	labtest.Equal(b.t, "overflow on a narrow window", b.eval(`document.documentElement.scrollWidth > innerWidth`), "false")
	b.screenshot("narrow")
}

func TestPageEscapesMarkupAndAsksForItsToken(t *testing.T) {
	const markup = "<img/src=x/onerror=alert(1)>"
	l := labtest.New(t)
	l.Zone(`a.test HTTPS 1 . alpn="%s,h2" port=%d ipv4hint=127.0.0.1`, markup, l.Origin(&lab.Origin{}).Port)
	p := startProxy(l, l.DNS.Addr.String(), "--admin-token", "sesame")
	p.curl("http", "-g", "http://a.test/"+markup)
	b := startChromium(t)
	b.do(chromedp.Navigate(p.admin), chromedp.WaitVisible("#token"))
	labtest.Equal(t, "rows without the token", b.eval(`rows.children.length`), "0")
	b.do(chromedp.SendKeys("#token", "sesame"+kb.Enter), chromedp.Click("#rows button"), chromedp.WaitVisible("#detail"))
	b.awaitText("#rows", markup)
	b.awaitText(".branches", markup)
	labtest.Equal(t, "images", b.eval(`document.images.length`), "0")
}
