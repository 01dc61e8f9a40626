package interop

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A livePage is a browser, and a proxy with routes, local records and a few sites behind it.
type livePage struct {
	browser
	proxy       *proxy
	client      *http.Transport
	recordsFile string
	caDir       string
	downloads   string
	devServer   string // its address
	closedPort  uint16
}

func serveDevSite(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/favicon.ico":
		http.NotFound(w, r)
	case "/api/orders":
		w.WriteHeader(http.StatusCreated)
	default:
		w.Write(make([]byte, 700*len(r.URL.Path)))
	}
}

func startLivePage(t *testing.T, flags ...string) livePage {
	l := labtest.New(t)
	dev := l.Origin(&lab.Origin{Plain: true, Handler: http.HandlerFunc(serveDevSite)})
	secure := l.Origin(&lab.Origin{Name: "secure"})
	modern := l.Origin(&lab.Origin{Name: "modern", Protocols: []string{"h2", "h3"}})
	p := livePage{caDir: t.TempDir(), downloads: t.TempDir(), devServer: local(dev.Port), closedPort: l.ClosedPort()}
	l.Zone(`shop.test HTTPS 0 edge.cdn.test
		edge.cdn.test HTTPS 1 eu.cdn.test alpn=h2 port=%[1]d
		edge.cdn.test HTTPS 2 us.cdn.test alpn=h2 port=%[2]d
		eu.cdn.test A 127.0.0.1
		us.cdn.test A 127.0.0.1
		modern.test HTTPS 1 . alpn=h3 port=%[3]d ech=%[4]s
		modern.test A 127.0.0.1`, p.closedPort, secure.Port, modern.Port, l.ECH(modern))
	p.recordsFile = labtest.File(t, "dev.zone", fmt.Sprintf("staging.test. HTTPS 1 . port=%d\nstaging.test. A 127.0.0.1\n", secure.Port))
	p.proxy = startProxy(l, l.DNS.Addr.String(), append(flags,
		"--route", fmt.Sprint("app.test=", dev.Port), "--route", fmt.Sprint("*.dev.test=", local(p.closedPort)),
		"--records", p.recordsFile, "--intercept-ca", p.caDir, "--deny", "ads.test")...)
	p.proxy.admin = p.proxy.await(`admin +(http\S+)`) // the flags may have moved it, with a warning
	p.client = &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: p.proxy.addr})}
	t.Cleanup(p.client.CloseIdleConnections)

	p.browser = startChromium(t)
	p.resize(1280, 720)
	_, err := chromedp.Call(p.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{
		Behavior: cdpbrowser.SetDownloadBehaviorBehaviorAllow, DownloadPath: p.downloads,
	})
	labtest.Check(t, err)
	return p
}

// send makes a plain request through the proxy.
func (p livePage) send(method, url string) {
	p.t.Helper()
	req, err := http.NewRequestWithContext(p.t.Context(), method, url, nil)
	labtest.Check(p.t, err)
	resp, err := p.client.RoundTrip(req)
	labtest.Check(p.t, err)
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	labtest.Check(p.t, err)
}

// sendNumbered asks app.test for /file/FROM up to /file/TO.
func (p livePage) sendNumbered(from, to int) {
	p.t.Helper()
	for i := from; i <= to; i++ {
		p.send("GET", fmt.Sprint("http://app.test/file/", i))
	}
}

// What sendMixedTraffic makes.
const (
	mixedConnections = 21
	mixedRows        = 17
)

func (p livePage) sendMixedTraffic() {
	p.t.Helper()
	for _, path := range []string{
		"", "@vite/client", "src/main.ts", "src/App.vue", "api/health", "node_modules/.vite/deps/chunk-U3LI7FBV.js",
		"src/components/checkout/payment/PaymentMethodSelector.vue", "api/health", "assets/logo.svg", "favicon.ico",
	} {
		p.send("GET", "http://app.test/"+path)
	}
	p.send("GET", "http://ads.test/pixel.gif")
	p.proxy.curl("socks5h", "https://staging.test/")
	p.send("GET", "http://modern.test/fonts/inter.woff2")
	p.send("GET", "http://app.test/api/health")
	p.proxy.curl("http", "https://shop.test/")
	p.send("POST", "http://app.test/api/orders")
	p.send("GET", "http://missing.test/")
	p.send("GET", "http://app.test/api/health")
	p.send("GET", "http://admin.dev.test/")
	p.send("DELETE", "http://app.test/api/cart/7")
	p.send("GET", "http://app.test/api/health")
}

func (p livePage) open(fragment string) {
	p.t.Helper()
	p.do(chromedp.Navigate(p.proxy.admin + fragment))
}

func (p livePage) resize(width, height int64) {
	p.t.Helper()
	p.do(chromedp.EmulateViewport(width, height))
	p.await(fmt.Sprint("innerWidth == ", width))
}

func (p livePage) prefer(colorScheme string) {
	p.t.Helper()
	_, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: colorScheme}},
	})
	labtest.Check(p.t, err)
}

func (p livePage) click(selector string) {
	p.t.Helper()
	p.do(chromedp.Click(selector))
}

func (p livePage) press(keys string) {
	p.t.Helper()
	p.do(chromedp.KeyEvent(keys))
}

// expect fails the test unless a JavaScript expression is true.
func (p livePage) expect(script string) {
	p.t.Helper()
	labtest.Equal(p.t, script, p.eval(script), "true")
}

func (p livePage) awaitRows(count int) {
	p.t.Helper()
	p.await(fmt.Sprint(`document.querySelectorAll("#rows tr").length == `, count))
}

// rowOf returns an expression for the first row that shows a target.
func rowOf(target string) string {
	return fmt.Sprintf(`[...document.querySelectorAll("#rows tr")].find(r => r.querySelector(".target").textContent == %q)`, target)
}

func (p livePage) clickRow(target string) {
	p.t.Helper()
	p.await(rowOf(target) + " != null")
	p.click("#" + p.eval(rowOf(target)+".id") + " .method")
}

func (p livePage) awaitSelected(target string) {
	p.t.Helper()
	p.await(rowOf(target) + `?.ariaSelected == "true"`)
}

// awaitDownload returns the content of a file that the browser saves. It gets its name once it is whole.
func (p livePage) awaitDownload(name string) (content []byte) {
	p.t.Helper()
	labtest.Eventually(p.t, "the download of "+name, func() bool {
		content, _ = os.ReadFile(filepath.Join(p.downloads, name))
		return len(content) > 0
	})
	return content
}
