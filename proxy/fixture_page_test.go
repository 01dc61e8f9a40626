package proxy_test

// Error pages, as their reader sees them.

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const (
	acceptHTML = "Accept: text/html"
	// viaChild makes a request one from elsewhere, as a proxy in front of ours does.
	viaChild = "Via: 1.1 child"
)

// An errorPage is the text of a page, by its parts.
type errorPage struct {
	response
	lead   string
	advice string   // all from the lead up to the details
	steps  int      // how many things there are to try
	code   []string // the commands and flags that are set apart
	detail string
	link   string
	waits  bool
}

// getPage asks for a URL of any scheme without a tunnel, as a browser would, and expects an error page.
func (f *fixture) getPage(url string, fields ...string) errorPage {
	f.T.Helper()
	if f.user != nil {
		fields = append(fields, "Proxy-Authorization: "+basicAuth(f.user.String()))
	}
	head := strings.Join(append(fields, acceptHTML), "\r\n")
	var resp *http.Response
	labtest.Eventually(f.T, "a response", func() bool { // a refused client has only a moment, which a busy machine may miss
		conn := f.dial(f.addr())
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: ignored.test\r\n%s\r\n\r\n", url, head)
		var err error
		resp, err = http.ReadResponse(conn.reader, nil)
		return err == nil
	})
	return f.readPage(f.readBody(resp))
}

func (f *fixture) readPage(resp response) errorPage {
	f.T.Helper()
	if !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/html") {
		f.T.Fatalf("got no page, but %s", resp.summary())
	}
	document, err := html.Parse(strings.NewReader(resp.body))
	labtest.Check(f.T, err)
	page := errorPage{response: resp}
	for node := range document.Descendants() {
		if node.Type != html.ElementNode {
			continue
		}
		switch node.Data {
		case "main":
			page.advice, _, _ = strings.Cut(textOf(node), "\nDetails\n")
		case "h1":
			page.lead = textOf(node)
		case "li":
			page.steps++
		case "pre":
			page.code = append(page.code, textOf(node))
		case "samp":
			page.detail = textOf(node)
		case "a":
			href := slices.IndexFunc(node.Attr, func(a html.Attribute) bool { return a.Key == "href" })
			page.link = node.Attr[href].Val
		case "script":
			page.waits = true
		}
	}
	return page
}

func textOf(parent *html.Node) string {
	var text strings.Builder
	for node := range parent.Descendants() {
		if node.Type == html.TextNode {
			text.WriteString(node.Data)
		}
	}
	return text.String()
}
