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

// A scene is a few records, one request, and where it must arrive.
type scene struct {
	title   string
	records string
	scheme  string // of the proxy URL
	url     string
	header  http.Header
	want    string
}

// Run shows the scenes. Unless once is set, it then prints commands to try, and serves until ctx ends.
func Run(ctx context.Context, w io.Writer, once bool) error {
	l, err := lab.New()
	if err != nil {
		return err
	}
	defer l.Close()
	scenes, err := stage(l)
	if err != nil {
		return err
	}
	dot, err := l.DNS.Encrypt("tls", "127.0.0.1")
	if err != nil {
		return err
	}
	server, err := proxy.Start(proxy.Config{
		Listen: []string{"127.0.0.1:0"}, Admin: "127.0.0.1:0", History: 100, RootCAs: l.CA.Pool(),
		DNS: svcbresolve.Config{Servers: []string{"tls://" + dot.String()}},
	})
	if err != nil {
		return err
	}
	defer server.Close()
	address := server.Addrs().Plain[0].String()
	fmt.Fprintf(w, "The proxy is on %s, with DNS over TLS. The client below knows nothing of HTTPS records, HTTP/3 or ECH.\n", address)
	for i, s := range scenes {
		fmt.Fprintf(w, "\n%d. %s\n", i+1, s.title)
		for line := range strings.Lines(s.records) {
			fmt.Fprintf(w, "     %s\n", shorten(strings.TrimSpace(line)))
		}
		got, err := s.play(ctx, l, address)
		if err != nil {
			return fmt.Errorf("%s: %w", s.url, err)
		}
		fmt.Fprintf(w, "   GET %s through %s://%s\n   -> %s\n", s.url, s.scheme, address, got)
		if got != s.want {
			return fmt.Errorf("%s should have given: %s", s.url, s.want)
		}
	}
	if once {
		return nil
	}
	return invite(ctx, w, l, server)
}

func shorten(record string) string {
	if before, key, ok := strings.Cut(record, "ech="); ok {
		return before + "ech=" + key[:16] + "..."
	}
	return record
}

// stage starts the origins and publishes the scenes' records.
func stage(l *lab.Lab) ([]scene, error) {
	cdn, app, backup, dead := &lab.Origin{Name: "the CDN"}, &lab.Origin{Name: "the app"}, &lab.Origin{Name: "the backup"}, &lab.Origin{}
	modern := &lab.Origin{Name: "the modern server", Protocols: []string{"h3", "h2", "http/1.1"}}
	for _, origin := range []*lab.Origin{cdn, app, backup, modern, dead} {
		if err := l.Start(origin); err != nil {
			return nil, err
		}
	}
	dead.Stop()
	key, err := modern.RotateECH()
	if err != nil {
		return nil, err
	}
	alias := fmt.Sprintf("shop.test HTTPS 0 cdn.test\ncdn.test  HTTPS 1 . port=%d\ncdn.test  A     127.0.0.1", cdn.Port)
	port := fmt.Sprintf("app.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", app.Port)
	failover := fmt.Sprintf("bank.test HTTPS 1 . port=%d\nbank.test HTTPS 2 . port=%d\nbank.test A     127.0.0.1", dead.Port, backup.Port)
	h3 := fmt.Sprintf("modern.test HTTPS 1 . alpn=h3 no-default-alpn port=%d ech=%s\nmodern.test A     127.0.0.1", modern.Port, key)
	return []scene{
		{"An apex alias: shop.test has no address at all", alias, "http", "https://shop.test/", nil, "200 from the CDN, over HTTP/1.1"},
		{"A port, from one line", port, "http", "https://app.test/", nil, "200 from the app, over HTTP/1.1"},
		{"Failover: nothing listens at priority 1", failover, "http", "https://bank.test/", nil, "200 from the backup, over HTTP/1.1"},
		{"The upgrade: the proxy fetches an http URL over TLS", "", "http", "http://shop.test/", nil, "200 from the CDN, over HTTP/2.0"},
		{"The upgrade for a browser that navigates", "", "http", "http://shop.test/", http.Header{"Upgrade-Insecure-Requests": {"1"}}, "307 to https://shop.test/"},
		{"SOCKS5, on the same port", "", "socks5h", "https://shop.test/", nil, "200 from the CDN, over HTTP/1.1"},
		{"HTTP/3 and Encrypted Client Hello, on the first request", h3, "http", "http://modern.test/", nil, "200 from the modern server, over HTTP/3.0 with ECH"},
	}, l.DNS.SetZone(strings.Join([]string{alias, port, failover, h3}, "\n"))
}

// play makes the request, and returns what the origin says that it saw.
func (s scene) play(ctx context.Context, l *lab.Lab, proxyAddress string) (string, error) {
	transport := &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: s.scheme, Host: proxyAddress}),
		TLSClientConfig: &tls.Config{RootCAs: l.CA.Pool()},
	}
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return "", err
	}
	maps.Copy(req.Header, s.header)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if location := resp.Header.Get("Location"); location != "" {
		return fmt.Sprintf("%d to %s", resp.StatusCode, location), err
	}
	got := fmt.Sprintf("%d from %s, over %s", resp.StatusCode, strings.TrimSpace(string(body)), resp.Header.Get("Seen-Protocol"))
	if resp.Header.Get("Seen-Ech") == "true" {
		got += " with ECH"
	}
	return got, err
}

func invite(ctx context.Context, w io.Writer, l *lab.Lab, server *proxy.Server) (err error) {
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
