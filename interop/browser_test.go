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

	"github.com/chromedp/chromedp"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var screenshots = flag.String("screenshots", "", "folder to save the page's screenshots in")

// A browser is one tab of Chromium. Its methods fail the test on an error.
type browser struct {
	t   *testing.T
	ctx context.Context
}

// startChromium starts a browser that resolves no name itself but direct.test, upgrades nothing itself, and takes any certificate.
func startChromium(t *testing.T, flags ...string) browser {
	return startPlainChromium(t, append([]string{
		"ignore-certificate-errors=true",
		"host-resolver-rules=MAP direct.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"disable-features=HttpsUpgrades,HttpsFirstBalancedModeAutoEnable,DnsOverHttps",
	}, flags...)...)
}

// startPlainChromium starts a browser that checks certificates and resolves names, so it is only for a desktop.
func startPlainChromium(t *testing.T, flags ...string) browser {
	need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"),
		chromedp.NoSandbox,
		chromedp.WSURLReadTimeout(time.Minute))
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

// visit returns where a navigation ended, and the page's text.
func (b browser) visit(url string) string {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
	return b.eval(`location.href + " " + document.body.innerText.trim()`)
}

// load returns the text of a page, or Chromium's error.
func (b browser) load(url string) string {
	b.t.Helper()
	err := chromedp.Do(b.ctx, chromedp.Navigate(url))
	if err != nil {
		return err.Error()
	}
	return b.eval(`document.body.innerText.trim()`)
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
