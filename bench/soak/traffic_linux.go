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

// A traffic is one kind of exchange through the proxy, checked at both ends, and counts of how it went.
type traffic struct {
	name              string
	exchange          func(seed uint64) error
	succeeded, failed atomic.Int64
}

// newTraffic returns every kind of traffic, and a function that closes their idle connections.
func (s *soak) newTraffic() (kinds []*traffic, closeIdle func()) {
	fixed := func(origin string) func() string { return func() string { return origin } }
	randomName := func() string { return fmt.Sprintf("http://n%d.fresh.test:%d", rand.IntN(40), s.plain.Port) }
	var clients []*http.Client
	for _, k := range []struct {
		name, proxyScheme string
		keepAlive         bool
		origin            func() string
	}{
		{"plain HTTP", "http", true, fixed(fmt.Sprint("http://a.test:", s.plain.Port))},
		{"new names", "http", true, randomName},
		{"originated HTTP/2", "http", true, fixed("http://h2.test")},
		{"originated HTTP/3", "http", true, fixed("http://h3.test")},
		{"upgrade inside SOCKS5", "socks5", false, fixed("http://h2.test")},
		{"steered CONNECT", "http", false, fixed("https://h2.test")},
	} {
		client := s.newHTTPClient(k.proxyScheme, k.keepAlive)
		clients = append(clients, client)
		exchange := func(seed uint64) error { return s.post(k.name, client, k.origin(), seed) }
		kinds = append(kinds, &traffic{name: k.name, exchange: exchange})
	}
	kinds = append(kinds, &traffic{name: "raw tunnel", exchange: s.echoThroughTunnel})
	return kinds, func() {
		for _, client := range clients {
			client.CloseIdleConnections()
		}
	}
}

func (s *soak) newHTTPClient(proxyScheme string, keepAlive bool) *http.Client {
	return &http.Client{
		Timeout: requestTimeout,
		Transport: &http.Transport{
			Proxy:             http.ProxyURL(&url.URL{Scheme: proxyScheme, Host: s.address}),
			TLSClientConfig:   &tls.Config{RootCAs: s.CA.Pool()},
			DisableKeepAlives: !keepAlive,
		},
	}
}

// post uploads the payload of a seed, and checks that the response is the payload of the next.
func (s *soak) post(name string, client *http.Client, origin string, seed uint64) error {
	body := io.MultiReader(bytes.NewReader(payload(seed))) // hides the length, so that the upload is chunked
	resp, err := client.Post(fmt.Sprint(origin, "/", seed), "", body)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", resp.Status, resp.Header.Get("Proxy-Status"))
	}
	return s.verify(name, resp.Body, payload(seed+1))
}

// dialProxy connects to the proxy and writes firstBytes, which may be empty.
func (s *soak) dialProxy(firstBytes string) (*net.TCPConn, error) {
	conn, err := net.DialTimeout("tcp", s.address, requestTimeout)
	if err != nil {
		return nil, err
	}
	conn.SetDeadline(time.Now().Add(requestTimeout))
	io.WriteString(conn, firstBytes) // this fails if the proxy refuses early, and the caller then reads the refusal
	return conn.(*net.TCPConn), nil
}

func (s *soak) openTunnel(authority string) (*net.TCPConn, error) {
	conn, err := s.dialProxy("CONNECT " + authority + " HTTP/1.1\r\n\r\n")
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

// keepBusy repeats text on a connection until that is closed. On a busy machine the proxy would otherwise close the first of
// many connections as idle before the last is open.
func keepBusy(conn net.Conn, text string) {
	const interval = 500 * time.Millisecond
	for {
		time.Sleep(interval)
		conn.SetWriteDeadline(time.Now().Add(requestTimeout))
		if _, err := io.WriteString(conn, text); err != nil {
			return
		}
	}
}

func (s *soak) echoThroughTunnel(seed uint64) error {
	conn, err := s.openTunnel(fmt.Sprint("a.test:", s.echoPort))
	if err != nil {
		return err
	}
	defer conn.Close()
	data := payload(seed)
	written := make(chan error, 1)
	go func() {
		_, err := conn.Write(data)
		written <- errors.Join(err, conn.CloseWrite())
	}()
	return s.verify("raw tunnel", io.MultiReader(conn, writeErrorReader(written)), data)
}

// writeErrorReader ends with the writer's error. The kernel reports a reset only once, and if that was to the
// writer, the reader sees what looks like a clean end.
type writeErrorReader <-chan error

func (r writeErrorReader) Read([]byte) (int, error) { return 0, cmp.Or(<-r, io.EOF) }

func (s *soak) adminRequest(method, path string) (string, error) {
	req, err := http.NewRequest(method, "http://"+s.admin+path, nil)
	if err != nil {
		return "", err
	}
	client := http.Client{Timeout: requestTimeout, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}
