package connect_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/svcbproxy/svcbproxy/connect"
)

func Example() {
	host, port, err := connect.ParseTarget("Example.COM.:443")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("tunnel to", host, port)

	// Here the server dials. It then writes to its client's connection.
	var toClient strings.Builder
	if err := connect.Established(&toClient, connect.Status{Proxy: "gateway", NextHop: "edge.example.com:8443"}); err != nil {
		log.Fatal(err)
	}
	fmt.Print(strings.ReplaceAll(toClient.String(), "\r\n", "\n"))
	// Output:
	// tunnel to example.com 443
	// HTTP/1.1 200 Connection established
	// Proxy-Status: gateway; next-hop="edge.example.com:8443"
}
