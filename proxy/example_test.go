package proxy_test

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"

	"github.com/svcbproxy/svcbproxy/proxy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func Example() {
	origin := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer origin.Close()
	records := fmt.Sprintf("example.com HTTPS 1 . ipv4hint=127.0.0.1 port=%d", origin.Listener.Addr().(*net.TCPAddr).Port)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		fmt.Println(err)
		return
	}
	server, err := proxy.Start(proxy.Config{
		Listeners: []net.Listener{listener},
		DNS:       svcbresolve.Config{Servers: []string{"off"}, Records: records},
	})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer server.Close()

	// The client knows nothing of HTTPS records.
	client := origin.Client()
	client.Transport = &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: "http", Host: listener.Addr().String()}),
		TLSClientConfig: client.Transport.(*http.Transport).TLSClientConfig,
	}
	resp, err := client.Get("https://example.com/")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
	// Output: 200 OK
}
