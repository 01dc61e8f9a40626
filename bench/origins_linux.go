package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

const (
	bulkRequest = 'b' // as a tunnel's first byte, asks for an endless download; any other byte is echoed
	chunkSize   = 256 << 10
	pageSize    = 1024
)

const zone = `
	tunnel.test  HTTPS 1 . alpn=h2,h3
	tunnel.test  A     127.0.0.1
	*.cold.test  HTTPS 1 . alpn=h2,h3
	*.cold.test  A     127.0.0.1
	moved.test   HTTPS 1 . alpn=h2,h3 port=8443
	moved.test   A     127.0.0.1
	plain.test   A     127.0.0.1
	h2.test      HTTPS 1 . alpn=h2 port=9443
	h2.test      A     127.0.0.1
	h3.test      HTTPS 1 . alpn=h3 no-default-alpn port=9443
	h3.test      A     127.0.0.1`

var (
	page  = bytes.Repeat([]byte("x"), pageSize)
	chunk = make([]byte, chunkSize)
)

// startOrigins starts DNS and every origin of the zone, and writes their CA to dir.
func startOrigins(dir string) (stop func(), err error) {
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	dns, err := l.StartDNSAt("127.0.0.1:53")
	if err != nil {
		return nil, err
	}
	serveTCP := func(address string, serve func(*net.TCPConn)) error {
		_, err := l.ServeTCP(address, serve)
		return err
	}
	return l.Close, errors.Join(
		dns.SetZone(zone),
		os.WriteFile(filepath.Join(dir, "ca.pem"), l.CA.PEM(), 0o644),
		l.Start(&lab.Origin{Listen: "127.0.0.1:9443", Protocols: []string{"h2", "h3"}, Handler: http.HandlerFunc(handlePage)}),
		serveTCP("127.0.0.1:443", serveTunnel),
		serveTCP("127.0.0.1:8443", serveTunnel),
		serveTCP("127.0.0.1:80", servePage),
	)
}

// handlePage serves the page over HTTP/2 and HTTP/3.
func handlePage(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", fmt.Sprint(pageSize))
	w.Write(page)
}

// serveTunnel answers each read with its first byte, or with an endless download if that is bulkRequest.
func serveTunnel(conn *net.TCPConn) {
	buf := make([]byte, 2048)
	for {
		if _, err := conn.Read(buf); err != nil {
			return
		}
		if buf[0] == bulkRequest {
			writeUntilClosed(conn)
			return
		}
		conn.Write(buf[:1])
	}
}

func writeUntilClosed(conn *net.TCPConn) {
	for {
		if _, err := conn.Write(chunk); err != nil {
			return
		}
	}
}

// servePage serves the page with the least HTTP/1.1 that the proxies accept, to leave CPU time for the clients.
func servePage(conn *net.TCPConn) {
	response := fmt.Appendf(nil, "HTTP/1.1 200 OK\r\n"+
		"Date: Thu, 01 Jan 2026 00:00:00 GMT\r\n"+
		"Content-Type: text/plain\r\n"+
		"Content-Length: %d\r\n\r\n%s", pageSize, page)
	buf := make([]byte, 2048)
	for {
		head, _, err := readHead(conn, buf)
		if err != nil {
			return
		}
		conn.Write(response)
		if bytes.Contains(head, []byte("Connection: close")) {
			return
		}
	}
}
