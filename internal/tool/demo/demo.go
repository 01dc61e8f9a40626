// Package demo runs DNS, origins and the real proxy on loopback, and shows what the records do for plain clients.
package demo

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/proxy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const requestTimeout = 20 * time.Second

// An example is a few records, one request, and the response that it must get.
type example struct {
	title       string
	records     string // to print; empty if an earlier example has shown them
	proxyScheme string
	url         string
	header      http.Header
	want        string
}

// Run shows the examples. Unless once is set, it then prints commands to try, and serves until ctx ends.
func Run(ctx context.Context, w io.Writer, once bool) error {
	l, err := lab.New()
	if err != nil {
		return err
	}
	defer l.Close()
	examples, err := setUpExamples(l)
	if err != nil {
		return err
	}
	server, err := startProxy(l)
	if err != nil {
		return err
	}
	defer server.Close()

	address := server.Addrs().Plain[0].String()
	fmt.Fprintf(w, "The proxy is on %s, with DNS over TLS. "+
		"The client below knows nothing of HTTPS records, HTTP/3 or ECH.\n", address)
	for i, e := range examples {
		fmt.Fprintf(w, "\n%d. %s\n", i+1, e.title)
		if err := e.show(ctx, w, l, address); err != nil {
			return err
		}
	}
	if once {
		return nil
	}
	return serveUntilStopped(ctx, w, l, server)
}

// startProxy starts a proxy that trusts the lab's CA, and asks the lab's DNS server over TLS.
func startProxy(l *lab.Lab) (*proxy.Server, error) {
	dot, err := l.DNS.Encrypt("tls", "127.0.0.1")
	if err != nil {
		return nil, err
	}
	return proxy.Start(proxy.Config{
		Listen:  []string{"127.0.0.1:0"},
		Admin:   "127.0.0.1:0",
		History: 100,
		RootCAs: l.CA.Pool(),
		DNS:     svcbresolve.Config{Servers: []string{"tls://" + dot.String()}},
	})
}

// setUpExamples starts the origins and publishes their records.
func setUpExamples(l *lab.Lab) ([]example, error) {
	cdn := &lab.Origin{Name: "the CDN"}
	app := &lab.Origin{Name: "the app"}
	backup := &lab.Origin{Name: "the backup"}
	modern := &lab.Origin{Name: "the modern server", Protocols: []string{"h3", "h2", "http/1.1"}}
	for _, origin := range []*lab.Origin{cdn, app, backup, modern} {
		if err := l.Start(origin); err != nil {
			return nil, err
		}
	}
	closedPort, err := l.HoldClosedPort()
	if err != nil {
		return nil, err
	}
	echList, err := modern.RotateECH()
	if err != nil {
		return nil, err
	}

	aliasRecords := fmt.Sprintf(
		"shop.test HTTPS 0 cdn.test\n"+
			"cdn.test  HTTPS 1 . port=%d\n"+
			"cdn.test  A     127.0.0.1",
		cdn.Port)
	portRecord := fmt.Sprintf("app.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", app.Port)
	failoverRecords := fmt.Sprintf(
		"bank.test HTTPS 1 . port=%d\n"+
			"bank.test HTTPS 2 . port=%d\n"+
			"bank.test A     127.0.0.1",
		closedPort, backup.Port)
	h3Records := fmt.Sprintf(
		"modern.test HTTPS 1 . alpn=h3 no-default-alpn port=%d ech=%s\n"+
			"modern.test A     127.0.0.1",
		modern.Port, echList)
	zone := strings.Join([]string{aliasRecords, portRecord, failoverRecords, h3Records}, "\n")
	if err := l.DNS.SetZone(zone); err != nil {
		return nil, err
	}

	return []example{
		{
			title:       "An apex alias: shop.test has no address at all",
			records:     aliasRecords,
			proxyScheme: "http",
			url:         "https://shop.test/",
			want:        "200 from the CDN, over HTTP/1.1",
		},
		{
			title:       "A port, from one line",
			records:     portRecord,
			proxyScheme: "http",
			url:         "https://app.test/",
			want:        "200 from the app, over HTTP/1.1",
		},
		{
			title:       "Failover: nothing listens at priority 1",
			records:     failoverRecords,
			proxyScheme: "http",
			url:         "https://bank.test/",
			want:        "200 from the backup, over HTTP/1.1",
		},
		{
			title:       "The upgrade: the proxy fetches an http URL over TLS",
			proxyScheme: "http",
			url:         "http://shop.test/",
			want:        "200 from the CDN, over HTTP/2.0",
		},
		{
			title:       "The upgrade for a browser that navigates",
			proxyScheme: "http",
			url:         "http://shop.test/",
			header:      http.Header{"Upgrade-Insecure-Requests": {"1"}},
			want:        "307 to https://shop.test/",
		},
		{
			title:       "SOCKS5, on the same port",
			proxyScheme: "socks5h",
			url:         "https://shop.test/",
			want:        "200 from the CDN, over HTTP/1.1",
		},
		{
			title:       "HTTP/3 and Encrypted Client Hello, on the first request",
			records:     h3Records,
			proxyScheme: "http",
			url:         "http://modern.test/",
			want:        "200 from the modern server, over HTTP/3.0 with ECH",
		},
	}, nil
}

// show prints the records, makes the request, and prints the response. It fails if that is not the wanted one.
func (e example) show(ctx context.Context, w io.Writer, l *lab.Lab, proxyAddress string) error {
	for line := range strings.Lines(e.records) {
		fmt.Fprintf(w, "     %s\n", abbreviateECH(strings.TrimSpace(line)))
	}
	got, err := e.get(ctx, l, proxyAddress)
	if err != nil {
		return fmt.Errorf("%s: %w", e.url, err)
	}
	fmt.Fprintf(w, "   GET %s through %s://%s\n   -> %s\n", e.url, e.proxyScheme, proxyAddress, got)
	if got != e.want {
		return fmt.Errorf("%s should have given: %s", e.url, e.want)
	}
	return nil
}

func abbreviateECH(record string) string {
	if before, list, ok := strings.Cut(record, "ech="); ok {
		return before + "ech=" + list[:16] + "..."
	}
	return record
}

// get makes the request, and returns a summary of the response.
func (e example) get(ctx context.Context, l *lab.Lab, proxyAddress string) (string, error) {
	transport := &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: e.proxyScheme, Host: proxyAddress}),
		TLSClientConfig: &tls.Config{RootCAs: l.CA.Pool()},
	}
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, e.url, nil)
	if err != nil {
		return "", err
	}
	maps.Copy(req.Header, e.header)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	return summarize(resp)
}

// summarize says where a response redirects to, or else which origin sent it and how the request arrived there.
func summarize(resp *http.Response) (string, error) {
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", err
	}
	location := resp.Header.Get("Location")
	if location != "" {
		return fmt.Sprintf("%d to %s", resp.StatusCode, location), nil
	}
	originName := strings.TrimSpace(string(body))
	summary := fmt.Sprintf("%d from %s, over %s", resp.StatusCode, originName, resp.Header.Get("Seen-Protocol"))
	if resp.Header.Get("Seen-Ech") == "true" {
		summary += " with ECH"
	}
	return summary, nil
}

// serveUntilStopped prints commands to try, and keeps the CA file that they need until ctx ends.
func serveUntilStopped(ctx context.Context, w io.Writer, l *lab.Lab, server *proxy.Server) (err error) {
	dir, err := os.MkdirTemp("", "svcbproxy-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	caFile := filepath.Join(dir, "ca.pem")
	if err := os.WriteFile(caFile, l.CA.PEM(), 0o600); err != nil {
		return err
	}
	fmt.Fprintf(w, `
Try it yourself, and watch at http://%[4]s/

  curl -i -x %[1]s http://modern.test/
  curl -i -x socks5h://%[1]s --cacert %[2]s https://shop.test/
  svcbproxy resolve --dns %[3]s http://shop.test/
  svcbproxy check --dns %[3]s --ca-file %[2]s https://bank.test/

Press Ctrl-C to stop.
`, server.Addrs().Plain[0], caFile, l.DNS.Addr, server.Addrs().Admin)
	<-ctx.Done()
	return nil
}
