package interop

import (
	"fmt"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// awaitRows waits until the admin page lists that many connections.
func (b browser) awaitRows(count int) {
	b.t.Helper()
	b.await(fmt.Sprint(`document.querySelectorAll("#rows tr").length == `, count))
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
