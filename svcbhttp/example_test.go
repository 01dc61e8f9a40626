package svcbhttp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"

	"github.com/svcbproxy/svcbproxy/svcbhttp"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// offlineResolver knows only the records that it is given, so that the examples run anywhere.
func offlineResolver(records string) *svcbresolve.Resolver {
	resolver, err := svcbresolve.New(svcbresolve.Config{Servers: []string{"off"}, Records: records})
	if err != nil {
		log.Fatal(err)
	}
	return resolver
}

func Example() {
	origin := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "this is", r.Host, "over TLS")
	}))
	defer origin.Close()
	resolver := offlineResolver(fmt.Sprintf(`
		example.com  HTTPS 0 cdn.test
		cdn.test     HTTPS 1 . ipv4hint=127.0.0.1 port=%d`, origin.Listener.Addr().(*net.TCPAddr).Port))
	defer resolver.Close()

	// Without these two fields, the Transport uses the system's DNS and roots.
	client := &http.Client{Transport: &svcbhttp.Transport{
		Resolver:        resolver,
		TLSClientConfig: origin.Client().Transport.(*http.Transport).TLSClientConfig,
	}}
	defer client.CloseIdleConnections()

	resp, err := client.Get("http://example.com/")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer resp.Body.Close()
	content, _ := io.ReadAll(resp.Body)
	fmt.Printf("%s: %s", resp.Status, content)
	// Output: 200 OK: this is example.com over TLS
}

func ExampleTransport_DialContext() {
	server, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	resolver := offlineResolver(fmt.Sprintf(`
		_6379._redis.cache.test  SVCB 1 node.test port=%d
		node.test                A    127.0.0.1`, server.Addr().(*net.TCPAddr).Port))
	defer resolver.Close()

	transport := &svcbhttp.Transport{Resolver: resolver, Schemes: map[uint16]string{6379: "redis"}}
	conn, err := transport.DialContext(context.Background(), "tcp", "cache.test:6379")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer conn.Close()
	fmt.Println("reached the node:", conn.RemoteAddr().String() == server.Addr().String())
	// Output: reached the node: true
}

func ExampleError() {
	resolver := offlineResolver("")
	defer resolver.Close()
	client := &http.Client{Transport: &svcbhttp.Transport{Resolver: resolver}}

	_, err := client.Get("https://missing.test/")
	if failure, ok := errors.AsType[*svcbhttp.Error](err); ok {
		fmt.Println(failure.Origin, failure.Reason, errors.Is(err, svcbresolve.ErrNotFound))
	}
	// Output: https://missing.test no_such_host true
}
