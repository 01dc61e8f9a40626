package interop

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbhttp"
)

// The sites with records have no address of their own, so no wait for a record can run out on a slow machine.
func TestZeroTransportUsesTheSystemsDNSAndRoots(t *testing.T) {
	if !enterNamespace(t) {
		return
	}
	l := labtest.New(t)
	dns, err := l.StartDNSAt("127.0.0.1:53")
	labtest.Check(t, err)
	l.DNS = dns
	shop := l.Origin(&lab.Origin{Name: "shop", Protocols: []string{"h3"}})
	l.Zone(`shop.test HTTPS 0 cdn.test
		cdn.test HTTPS 1 . alpn=h3 no-default-alpn port=%d ech=%s
		cdn.test A 127.0.0.1
		wiki.corp.test A 127.0.0.2`, shop.Port, l.ECH(shop))
	t.Setenv("SSL_CERT_FILE", l.CAFile())
	replaceEtc(t, map[string]string{"resolv.conf": "nameserver 127.0.0.1\nsearch corp.test\n", "hosts": "127.0.0.3 printer.test\n"})

	client := &http.Client{Transport: new(svcbhttp.Transport)}
	get := func(url, want string) *http.Response {
		defer client.CloseIdleConnections() // so that each request has to start the resolver again
		resp, err := client.Get(url)
		labtest.Check(t, err)
		defer resp.Body.Close()
		page, err := io.ReadAll(resp.Body)
		labtest.Check(t, err)
		labtest.Equal(t, url, strings.TrimSpace(string(page)), want)
		return resp
	}
	get("http://wiki/", "127.0.0.2")
	get("http://printer.test/", "127.0.0.3")
	upgraded := get("http://shop.test/", "shop")
	labtest.Equal(t, "protocol", upgraded.Proto, "HTTP/3.0")
	labtest.Equal(t, "ECH", upgraded.TLS.ECHAccepted, true)

	_, err = client.Get("http://wiki./")
	lookup, ok := errors.AsType[*net.DNSError](err)
	labtest.Equal(t, "a name with a final dot is not searched for", ok && lookup.IsNotFound, true)
}

// replaceEtc leaves the test's namespace only these files in /etc, and none of the services in /run.
func replaceEtc(t *testing.T, files map[string]string) {
	etc := t.TempDir()
	for name, text := range files {
		labtest.Check(t, os.WriteFile(filepath.Join(etc, name), []byte(text), 0o644))
	}
	run(t, "sh", "-c", `mount -n -t tmpfs none /run && mount -n --bind "$0" /etc`, etc)
}
