package main

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"
)

const requestTimeout = 15 * time.Second

// A kind of traffic is one exchange, checked at both ends.
type kind struct {
	name              string
	exchange          func(seed uint64) error
	succeeded, failed atomic.Int64
}

func (s *soak) kinds() (kinds []*kind, closeIdle func()) {
	var transports []*http.Transport
	post := func(name, scheme string, keepAlive bool, origin func() string) {
		transport := &http.Transport{
			Proxy: http.ProxyURL(&url.URL{Scheme: scheme, Host: s.address}), TLSClientConfig: &tls.Config{RootCAs: s.CA.Pool()}, DisableKeepAlives: !keepAlive,
		}
		transports = append(transports, transport)
		client := &http.Client{Transport: transport, Timeout: requestTimeout}
		kinds = append(kinds, &kind{name: name, exchange: func(seed uint64) error {
			resp, err := client.Post(fmt.Sprint(origin(), "/", seed), "", io.MultiReader(bytes.NewReader(content(seed))))
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if resp.StatusCode != http.StatusOK {
				return fmt.Errorf("%s: %s", resp.Status, resp.Header.Get("Proxy-Status"))
			}
			return s.verify(name, resp.Body, content(seed+1))
		}})
	}
	fixed := func(origin string) func() string { return func() string { return origin } }
	post("plain HTTP", "http", true, fixed(fmt.Sprint("http://a.test:", s.plain.Port)))
	post("new names", "http", true, func() string { return fmt.Sprintf("http://n%d.fresh.test:%d", rand.IntN(40), s.plain.Port) })
	post("originated HTTP/2", "http", true, fixed("http://h2.test"))
	post("originated HTTP/3", "http", true, fixed("http://h3.test"))
	post("upgrade inside SOCKS5", "socks5", false, fixed("http://h2.test"))
	post("steered CONNECT", "http", false, fixed("https://h2.test"))
	return append(kinds, &kind{name: "raw tunnel", exchange: s.echoThroughTunnel}), func() {
		for _, transport := range transports {
			transport.CloseIdleConnections()
		}
	}
}

// send connects to the proxy and writes text.
func (s *soak) send(format string, args ...any) (*net.TCPConn, error) {
	conn, err := net.DialTimeout("tcp", s.address, requestTimeout)
	if err != nil {
		return nil, err
	}
	conn.SetDeadline(time.Now().Add(requestTimeout))
	fmt.Fprintf(conn, format, args...) // a refusal may cut this short, and is read next
	return conn.(*net.TCPConn), nil
}

func (s *soak) openTunnel(authority string) (*net.TCPConn, error) {
	conn, err := s.send("CONNECT %s HTTP/1.1\r\n\r\n", authority)
	if err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", resp.Status, resp.Header.Get("Proxy-Status"))
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (s *soak) echoThroughTunnel(seed uint64) error {
	conn, err := s.openTunnel(fmt.Sprint("a.test:", s.echo))
	if err != nil {
		return err
	}
	defer conn.Close()
	data, written := content(seed), make(chan error, 1)
	go func() {
		_, err := conn.Write(data)
		written <- errors.Join(err, conn.CloseWrite())
	}()
	return s.verify("raw tunnel", io.MultiReader(conn, failure(written)), data)
}

// failure is a reader that ends with the writer's error. The kernel reports a reset only once, and if that was to the
// writer, the reader sees what looks like a clean end.
type failure <-chan error

func (f failure) Read([]byte) (int, error) { return 0, cmp.Or(<-f, io.EOF) }

func (s *soak) askAdmin(method, path string) (string, error) {
	req, err := http.NewRequest(method, "http://"+s.admin+path, nil)
	if err != nil {
		return "", err
	}
	resp, err := (&http.Client{Timeout: requestTimeout, Transport: &http.Transport{DisableKeepAlives: true}}).Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}
