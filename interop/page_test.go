package interop

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// TestPage uses the live page as a developer would. Each step starts where the one before left the page.
func TestPage(t *testing.T) {
	p := startLivePage(t)
	p.open("")
	p.awaitText("#empty", "No connections yet", p.proxy.addr)
	p.sendMixedTraffic()

	p.checkRows()
	p.checkDetail()
	p.checkLayouts()
	p.checkKeyboard()
	p.checkExport()
	p.checkOpenTunnel()
	p.checkEndingATunnel()
	p.checkOverrides()
	p.checkFailedReload()
	p.checkExplainAndFlush()
	p.expect(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)

}

func TestPageWithALongHistory(t *testing.T) {
	p := startLivePage(t, "--history", "2000", "--admin", local(freePort(t)))
	p.sendMixedTraffic()
	p.open("")

	p.checkUpdatesLeaveTheViewAlone()
	p.checkFilters()
	p.checkPauseAndClear()
	p.checkRestart()
}

func (p livePage) checkRows() {
	p.awaitText("#count", fmt.Sprint(mixedConnections, " connections · 4 errors"))
	p.awaitRows(mixedRows)
	for target, cells := range map[string]string{
		"http://app.test/api/orders":           `POST\s+201\s.*route\s.* m?s$`,
		"http://app.test/api/health":           `GET\s+200\s+×5\s`,
		"http://missing.test/":                 `GET\s+502 no such host\s`,
		"http://modern.test/fonts/inter.woff2": `upgrade port h3 ech\s`,
		"shop.test:443":                        `CONNECT\s+closed\s.*alias port failover\s`,
	} {
		p.await(fmt.Sprintf("/%s/s.test(%s.innerText)", cells, rowOf(target)))
	}
	p.click("#group")
	p.awaitRows(mixedConnections)
	p.click("#group")
	p.click("[aria-expanded=false] .repeats")
	p.awaitRows(mixedConnections)
	p.click("[aria-expanded=true] .repeats")
	p.awaitRows(mixedRows)
}

func (p livePage) checkDetail() {
	p.clickRow("http://admin.dev.test/")
	p.awaitText("#summary", "A route sends admin.dev.test to "+local(p.closedPort))
	p.awaitText(".branch > .failed", local(p.closedPort), "failed")
	p.awaitText(".timeline", "before dialling")
	p.screenshot("page-route")

	p.clickRow("shop.test:443")
	p.awaitText("#summary", "through an alias to us.cdn.test", "after eu.cdn.test")
	p.awaitText(".branch > .failed", "eu.cdn.test", "failed")
	p.awaitText(".branch > .won", "us.cdn.test", "used")
	p.awaitText(".timeline", "failed: connection refused", "won")
	p.expect(`document.querySelectorAll(".branch > .failed").length == 1`)
}

func (p livePage) checkLayouts() {
	const (
		noOverflow = `[document.documentElement, ...document.querySelectorAll("#scroller, #detail-body, nav")]
			.every(e => e.scrollWidth <= e.clientWidth) && document.documentElement.scrollHeight == innerHeight`
		oneLineEach  = `[...document.querySelectorAll("#rows tr")].every(r => r.offsetHeight < 30)`
		fullHeight   = `scroller.clientHeight > innerHeight * 0.7`
		detailBeside = `detail.offsetLeft >= listing.offsetWidth && detail.offsetHeight == listing.offsetHeight`
		detailAlone  = `detail.offsetWidth == innerWidth && getComputedStyle(listing).visibility == "hidden"`
	)
	backgrounds := map[string]bool{}
	for _, scheme := range []string{"dark", "light"} {
		p.prefer(scheme)
		backgrounds[p.eval(`getComputedStyle(document.body).backgroundColor`)] = true
		for _, window := range []struct {
			width, height int64
			detail        string
		}{{390, 800, detailAlone}, {1700, 950, detailBeside}, {1280, 720, detailBeside}} {
			name := fmt.Sprint("page-", window.width, "-", scheme)
			p.resize(window.width, window.height)
			p.click("#close")
			p.expect(noOverflow + " && " + oneLineEach + " && " + fullHeight)
			p.screenshot(name + "-list")
			p.clickRow("shop.test:443")
			p.awaitText("#summary", "alias")
			p.expect(noOverflow + " && " + window.detail)
			p.screenshot(name)
		}
	}
	labtest.Equal(p.t, "backgrounds", len(backgrounds), 2)

	p.eval(`history.back()`)
	p.await(`detail.hidden`)
}

func (p livePage) checkKeyboard() {
	p.press("/health")
	p.awaitRows(1)
	for range 7 { // past three switches and three buttons
		p.press(kb.Tab)
	}
	p.expect(`document.activeElement == grid`)
	p.press(kb.ArrowDown + kb.ArrowRight)
	p.awaitRows(5)
	p.press(kb.End + kb.ArrowUp + kb.Enter)
	p.await(`document.activeElement.id == "detail-title"`)
	p.awaitText("#detail-title", "GET http://app.test/api/health")
	p.press(kb.Escape)
	p.expect(`detail.hidden && document.activeElement == grid`)
	p.expect(`grid.getAttribute("aria-activedescendant") == grid.tBodies[0].rows[3].id`)
	p.press(kb.ArrowLeft)
	p.awaitRows(1)
	p.awaitSelected("http://app.test/api/health")
	p.setFilter("")
	p.awaitRows(mixedRows)
}

func (p livePage) setFilter(text string) {
	p.eval(fmt.Sprintf(`(filter.value = %q, filter.dispatchEvent(new Event("input")))`, text))
}

func (p livePage) checkExport() {
	p.click("#changed")
	p.awaitRows(3)
	p.click("#export")
	var exported []struct {
		Origin, Summary string
		Attempts        []json.RawMessage
	}
	labtest.Check(p.t, json.Unmarshal(p.awaitDownload("svcbproxy-connections.json"), &exported))
	if len(exported) != 3 {
		p.t.Fatalf("exported %v, want the three that are listed", exported)
	}
	labtest.Equal(p.t, "newest", exported[0].Origin, "shop.test:443")
	labtest.Equal(p.t, "its attempts", len(exported[0].Attempts), 2)
	labtest.Contains(p.t, exported[0].Summary, "alias")
	p.click("#changed")
	p.awaitRows(mixedRows)
}

// checkOpenTunnel watches a detail follow its connection to the end, without undoing what the user has opened in it.
func (p livePage) checkOpenTunnel() {
	conn, err := net.Dial("tcp", p.proxy.addr)
	labtest.Check(p.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", p.devServer)
	p.clickRow(p.devServer)
	p.awaitText("#facts", "open", "so far")
	p.click("#pictures summary")

	fmt.Fprint(conn, "GET / HTTP/1.0\r\n\r\n")
	_, err = io.Copy(io.Discard, conn)
	labtest.Check(p.t, err)
	conn.Close()
	p.awaitText("#facts", "closed", "18 B sent")
	p.awaitSelected(p.devServer)
	p.expect(`document.querySelector("#pictures details").open`)
}

func (p livePage) checkEndingATunnel() {
	p.expect(`document.querySelector("#ending").hidden`) // for the tunnel that has closed
	conn, err := net.Dial("tcp", p.proxy.addr)
	labtest.Check(p.t, err)
	defer conn.Close()
	target := strings.Replace(p.devServer, "127.0.0.1", "localhost", 1)
	fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", target)
	p.clickRow(target)
	p.awaitText("#facts", "so far")

	p.click("#end")
	p.awaitText("#detail-error", "ended through the admin port")
	p.expect(`document.querySelector("#ending").hidden`)
	_, err = io.Copy(io.Discard, conn)
	labtest.ErrorContains(p.t, err, "reset")
}

func (p livePage) checkUpdatesLeaveTheViewAlone() {
	const chosen = "http://app.test/file/30"
	p.sendNumbered(1, 100)
	p.awaitRows(mixedRows + 100)
	p.clickRow(chosen)
	p.awaitText("#detail-title", chosen)
	p.expect(`scroller.scrollTop > 0`)
	place := rowOf(chosen) + ".getBoundingClientRect().top"
	before := p.eval(place)

	p.sendNumbered(101, 150)
	p.send("GET", "http://app.test/api/health") // its group moves from below to the top
	p.awaitText("#count", fmt.Sprint(mixedConnections+151, " connections"))
	labtest.Equal(p.t, "the row's place", p.eval(place), before)
	p.awaitSelected(chosen)
	p.expect(`document.activeElement == grid`)
	p.press(kb.ArrowDown)
	p.awaitText("#detail-title", "http://app.test/file/29")
	p.press(kb.Escape)
}

func (p livePage) checkFilters() {
	p.sendNumbered(151, 1100) // the mixed traffic is now older than any row
	p.awaitText("#count", "The newest 1,000 connections")
	p.click("#errors")
	p.awaitRows(4)
	p.awaitText("#rows", "/favicon.ico", "ads.test", "missing.test", "admin.dev.test")
	p.click("#changed")
	p.awaitText("#empty", "No connection matches")
	p.click("#errors")
	p.awaitRows(3)
	p.click("#changed")
	p.setFilter("POST orders")
	p.awaitRows(1)
	p.setFilter("")
	p.awaitRows(1000)
}

func (p livePage) checkPauseAndClear() {
	p.click("#clear")
	p.awaitText("#empty", "since the list was cleared")
	p.send("GET", "http://app.test/before")
	p.awaitRows(1)

	p.click("#pause")
	p.send("GET", "http://app.test/during")
	p.awaitText("#count", "1 connection · paused, 1 new")
	p.setFilter("during")
	p.awaitText("#empty", "No connection matches")
	p.setFilter("")
	p.awaitRows(1)
	p.click("#pause")
	p.awaitRows(2)

	p.click("#restore")
	p.awaitRows(1000)
}

// checkRestart leaves the page open while another proxy takes the admin port, and counts its ids from 1 again.
func (p livePage) checkRestart() {
	p.click("#clear")
	labtest.Check(p.t, p.proxy.Process.Kill())
	p.awaitText("#trouble", "The proxy does not answer.")
	<-p.proxy.exited

	admin := strings.Trim(strings.TrimPrefix(p.proxy.admin, "http://"), "/")
	next := start(p.t, binary, "--listen=127.0.0.1:0", "--admin", admin, "--dns", "off")
	run(p.t, "curl", "-sS", "http://"+next.await(`listening on (\S+) \(HTTP`)+"/proxy.pac")
	p.awaitRows(1)
	p.await(`trouble.textContent == ""`)
}

func (p livePage) checkOverrides() {
	p.click(`nav [href="#overrides"]`)
	p.awaitText("#routes", "app.test", "*.dev.test", "http://"+local(p.closedPort))
	p.awaitText("#records", "staging.test", "HTTPS", "1 . port=")
	p.screenshot("page-overrides")
	p.checkCADownload()
}

func (p livePage) checkCADownload() {
	p.click("#download-ca")
	certificate, err := os.ReadFile(filepath.Join(p.caDir, "ca.pem"))
	labtest.Check(p.t, err)
	labtest.Equal(p.t, "download", string(p.awaitDownload("svcbproxy-ca.pem")), string(certificate))
}

func (p livePage) editRecords(text string) {
	next := p.recordsFile + ".new"
	labtest.Check(p.t, os.WriteFile(next, []byte(text), 0o600))
	labtest.Check(p.t, os.Rename(next, p.recordsFile))
}

func (p livePage) checkFailedReload() {
	const banner = `document.getElementById("reload-failure")`
	p.expect(banner + ".hidden")
	p.editRecords("edited.test. A <b>nonsense</b>\n")
	p.awaitText("#reload-failure", "failed", "dev.zone", "<b>nonsense</b>")
	p.expect(banner + ".offsetHeight > 0")
	p.awaitText("#records", "staging.test")
	p.resize(390, 800)
	p.screenshot("page-390-reload")
	p.resize(1280, 720)

	p.editRecords("edited.test. A 127.0.0.1\n")
	p.await(banner + ".hidden")
	p.awaitText("#records", "edited.test")
}

func (p livePage) checkExplainAndFlush() {
	p.click(`nav [href="#explain"]`)
	p.awaitText("#explain-view", "Explain a URL")
	p.do(chromedp.SendKeys("#url", "http://shop.test/"+kb.Enter))
	p.awaitText("#explanation", "alias from shop.test")
	p.click("#flush")
	p.awaitText("#explanation", "flushed")
	p.awaitText("#status", " 0 answers")
	p.screenshot("page-explain")
	p.click(`nav [href="#setup"]`)
	p.awaitText("#setup-view", "http://"+p.proxy.addr+"/proxy.pac")
	p.screenshot("page-setup")
}

func TestPageOpensALinkedConnectionBehindItsToken(t *testing.T) {
	const markup = "<img/src=x/onerror=alert(1)>"
	p := startLivePage(t, "--admin-token", "sésame", "--history", "3")
	p.editRecords(fmt.Sprintf("a.test. HTTPS 1 . alpn=\"%s,h2\" port=%d ipv4hint=127.0.0.1\n", markup, p.closedPort))
	labtest.Eventually(t, "the reload", func() bool {
		return strings.Contains(run(t, "curl", "-sS", "-H", "Authorization: Bearer sésame", p.proxy.admin+"api/overrides"), "ipv4hint")
	})
	p.proxy.curl("http", "-g", "http://a.test/"+markup)

	p.open("#connection=1")
	p.do(chromedp.WaitVisible("#token"))
	p.awaitRows(0)
	p.do(chromedp.SendKeys("#token", "guess"+kb.Enter))
	p.awaitText("#login-error", "refused")
	p.eval(`token.value = "sésame"`)
	p.press(kb.Enter)
	p.awaitText("#detail-title", markup)
	p.awaitText(".branches", markup)
	p.awaitSelected("http://a.test/" + markup)
	p.await(`document.activeElement.id == "detail-title"`)
	p.expect(`document.images.length == 0`)

	p.click(`nav [href="#overrides"]`)
	p.awaitText("#records", "<img/src=x")
	p.expect(`document.images.length == 0`)
	p.checkCADownload()

	p.sendNumbered(1, 3)
	p.proxy.await(`/file/3`)
	p.eval(`location.hash = "#connection=1"`)
	p.awaitText("#summary", "has left the history")
}
