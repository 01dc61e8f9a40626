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

type browser struct {
	t   *testing.T
	ctx context.Context
}

// startChromium starts a browser that resolves no name itself but direct.test, and upgrades nothing itself.
func startChromium(t *testing.T, flags ...string) browser {
	need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.IgnoreCertErrors,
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

func (b browser) eval(script string) string {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	labtest.Check(b.t, err)
	return value
}

func (b browser) await(script string) {
	b.t.Helper()
	labtest.Eventually(b.t, script, func() bool { return b.eval(script) == "true" })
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
	resolver := startUnbound(l, startBIND(t, aliased(l.Origin(&lab.Origin{Name: "the shop"}).Port), "", ""), "")
	for scheme, door := range map[string]string{"http": "connect", "socks5": "socks5", "https": "connect"} {
		t.Run(scheme, func(t *testing.T) {
			p, address := startTLSProxy(l, resolver.plain)
			if scheme != "https" {
				address = p.addr
			}
			b := startChromium(t, "proxy-server="+scheme+"://"+address)
			labtest.Equal(t, "page", b.visit("http://shop.test/"), "https://shop.test/ the shop")
			p.await(`"origin":"http://shop.test".*"upgrade":"redirect"`)
			labtest.Contains(t, run(t, "curl", "-sS", p.admin+"api/connections?filter=shop.test:443"), `"door":"`+door+`"`)
		})
	}
}

func TestChromiumSpeaksHTTP2ToTheTLSListener(t *testing.T) {
	l := labtest.New(t)
	l.Zone("plain.test A 127.0.0.1")
	origin := l.Origin(&lab.Origin{Plain: true, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "via ", r.Header.Get("Via")) })})
	_, address := startTLSProxy(l, l.DNS.Addr.String())
	labtest.Contains(t, startChromium(t, "proxy-server=https://"+address).visit(fmt.Sprint("http://plain.test:", origin.Port)), "via 2 svcbproxy")
}

func TestPACAndErrorPage(t *testing.T) {
	l := labtest.New(t)
	l.Zone("proxied.test A 127.0.0.1") // and the proxy cannot resolve direct.test, nor the browser proxied.test
	first, second := l.Origin(&lab.Origin{Name: "first", Plain: true}), l.Origin(&lab.Origin{Name: "second", Plain: true})
	p := startProxy(l, l.DNS.Addr.String(), "--pac-bypass", fmt.Sprintf("direct.test:%d,*.corp.test,10.0.0.0/8,fd00::/8", first.Port))
	script := run(t, "curl", "-sS", "http://"+p.addr+"/proxy.pac")
	b := startChromium(t, "proxy-pac-url=http://"+p.addr+"/proxy.pac")
	labtest.Contains(t, b.visit(fmt.Sprint("http://proxied.test:", first.Port)), "first")
	labtest.Contains(t, b.visit(fmt.Sprint("http://direct.test:", first.Port)), "first")
	labtest.Contains(t, b.visit(fmt.Sprint("http://direct.test:", second.Port)), "no such host: direct.test", "What to try")
	b.screenshot("error")
	labtest.Contains(t, script, `isInNet(host, "10.0.0.0", "255.0.0.0")`)
}

func TestPage(t *testing.T) {
	demo := start(t, binary, "demo")
	page := demo.await(`watch at (\S+)`)
	run(t, "curl", "-sS", "-x", demo.await(`curl -i -x (\S+)`), "http://missing.test/")
	b := startChromium(t)
	b.do(chromedp.EmulateViewport(1180, 600), chromedp.Navigate(page))
	b.await(`document.querySelectorAll("#rows tr").length == 8`)
	labtest.Contains(t, b.eval(`document.body.innerText`), "http://modern.test/", "h3", "accepted", "originate", "no such host")
	labtest.Equal(t, "loaded from elsewhere", b.eval(`performance.getEntriesByType("resource").filter(r => !r.name.startsWith(location.origin))`), "")

	// By keyboard alone: past the flush button to the filter, past Pause to the one row that is left, and into it.
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + "bank"))
	b.await(`document.querySelectorAll("#rows tr").length == 1`)
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + kb.Enter))
	b.await(`document.activeElement.id == "detail-title"`)
	labtest.Contains(t, b.eval(`document.querySelector("#detail").innerText`), "priority 1", "priority 2", "failed: connection refused", "won")
	b.eval(`(filter.value = "", filter.dispatchEvent(new Event("input")))`)
	b.await(`document.querySelectorAll("#rows tr").length == 8`)
	b.screenshot("page")
	b.do(chromedp.KeyEvent(kb.Escape))
	labtest.Equal(t, "focus returns", b.eval(`document.activeElement.textContent`), "bank.test:443")

	b.do(chromedp.SendKeys("#url", "http://shop.test/"+kb.Enter))
	b.await(`explanation.innerText.includes("alias from shop.test")`)
	b.do(chromedp.Focus("#flush"), chromedp.KeyEvent(kb.Enter))
	b.await(`notice.innerText.includes("flushed") && document.querySelector("#status").innerText.includes(" 0 answers")`)

	light := b.eval(`getComputedStyle(document.body).backgroundColor`)
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}}})
	labtest.Check(t, err)
	b.eval(`[...document.querySelectorAll("#rows button")].find(b => b.innerText == "shop.test:443").click()`)
	b.eval(`document.querySelectorAll("details").forEach(d => d.open = true)`)
	b.await(`!detail.hidden`)
	labtest.Equal(t, "dark looks like light", b.eval(`getComputedStyle(document.body).backgroundColor`) == light, false)
	b.screenshot("dark")
	b.do(chromedp.EmulateViewport(360, 700))
	labtest.Equal(t, "overflow on a narrow window", b.eval(`document.documentElement.scrollWidth > innerWidth`), "false")
	b.screenshot("narrow")
}

func TestPageKeepsTextAsTextAndAsksForItsToken(t *testing.T) {
	const markup = "<img/src=x/onerror=alert(1)>"
	l := labtest.New(t)
	l.Zone(`a.test HTTPS 1 . alpn="%s,h2" port=%d ipv4hint=127.0.0.1`, markup, l.Origin(&lab.Origin{}).Port)
	p := startProxy(l, l.DNS.Addr.String(), "--admin-token", "sesame")
	p.curl("http", "-g", "http://a.test/"+markup)
	b := startChromium(t)
	b.do(chromedp.Navigate(p.admin), chromedp.WaitVisible("#token"))
	labtest.Equal(t, "rows without the token", b.eval(`rows.children.length`), "0")
	b.do(chromedp.SendKeys("#token", "sesame"+kb.Enter), chromedp.Click("#rows button"), chromedp.WaitVisible("#detail"))
	labtest.Contains(t, b.eval(`rows.innerText`), markup)
	labtest.Contains(t, b.eval(`document.querySelector(".branches").innerText`), markup)
	labtest.Equal(t, "images", b.eval(`document.images.length`), "0")
}
