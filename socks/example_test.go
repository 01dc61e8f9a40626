package socks_test

import (
	"bufio"
	"bytes"
	"fmt"
	"log"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/socks"
)

func Example() {
	// A server reads from and writes to its client's connection. This is what `curl -x socks5h://...` sends.
	const greeting, request = "\x05\x01\x00", "\x05\x01\x00\x03\x0bexample.com\x01\xbb"
	fromClient := bufio.NewReader(strings.NewReader(greeting + request))
	var toClient bytes.Buffer

	req, err := socks.Accept(fromClient, &toClient, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("SOCKS", req.Version, "to", req.Host, req.Port)

	// Here the server dials, and says how that went.
	if err := req.Reply(&toClient, socks.Succeeded, netip.AddrPort{}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", toClient.Bytes())
	// Output:
	// SOCKS 5 to example.com 443
	// 05 00 05 00 00 01 00 00 00 00 00 00
}
