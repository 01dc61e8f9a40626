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
	askForBulk = 'b' // as a tunnel's first byte; any other is echoed
	chunkSize  = 256 << 10
	pageSize   = 1024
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

func startOrigins(dir string) (stop func(), err error) {
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	dns, err := l.StartDNSAt("127.0.0.1:53")
	if err != nil {
		return nil, err
	}
	errs := []error{
		dns.SetZone(zone),
		os.WriteFile(filepath.Join(dir, "ca.pem"), l.CA.PEM(), 0o644),
		l.Start(&lab.Origin{Listen: "127.0.0.1:9443", Protocols: []string{"h2", "h3"}, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", fmt.Sprint(pageSize))
			w.Write(page)
		})}),
	}
	for address, serve := range map[string]func(*net.TCPConn){"127.0.0.1:443": serveTunnel, "127.0.0.1:8443": serveTunnel, "127.0.0.1:80": servePage} {
		_, err := l.ServeTCP(address, serve)
		errs = append(errs, err)
	}
	return l.Close, errors.Join(errs...)
}

// serveTunnel answers each read with its first byte.
func serveTunnel(conn *net.TCPConn) {
	for buf := make([]byte, 2048); ; {
		_, err := conn.Read(buf)
		for err == nil && buf[0] == askForBulk {
			_, err = conn.Write(chunk)
		}
		if err != nil {
			return
		}
		conn.Write(buf[:1])
	}
}

// servePage is as little of HTTP as the proxies will take, to leave the load's core to the clients.
func servePage(conn *net.TCPConn) {
	response := fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s", pageSize, page)
	for buf := make([]byte, 2048); ; {
		head, _, err := readHead(conn, buf)
		if err != nil {
			return
		}
		if conn.Write(response); bytes.Contains(head, []byte("Connection: close")) {
			return
		}
	}
}
