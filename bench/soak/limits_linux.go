package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// checkLimits has many clients at once go far past each limit, under the memory cap.
func (s *soak) checkLimits() error {
	const clients = 100
	flood := strings.Repeat("x", 1<<20)
	chunkedPost := fmt.Sprintf("POST http://a.test:%d/0 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n", s.plain.Port)
	const hugeHelloHeader = "\x16\x03\x01\x00\x04\x01\xff\xff\xff" // announces 16 MiB
	for _, limit := range []struct{ name, input, want string }{
		{"request head", "GET http://a.test/ HTTP/1.1\r\nX: " + flood, " 431 "},
		{"header fields", "GET http://a.test/ HTTP/1.1\r\n" + strings.Repeat("X: x\r\n", 1<<17), " 431 "},
		{"trailer", chunkedPost + "0\r\nX: " + flood, " 400 "},
		{"ClientHello", "CONNECT h2.test:443 HTTP/1.1\r\n\r\n" + hugeHelloHeader + flood, ""},
		{"handshake time", "GET http://a.test/ HT", " 408 "},
	} {
		start := time.Now()
		err := inParallel(clients, func() error { return s.expectRefusal(limit.input, limit.want) })
		if err != nil {
			return fmt.Errorf("%s: %w", limit.name, err)
		}
		log.Printf("%-20s %d clients refused in %v", limit.name+":", clients, time.Since(start).Round(time.Millisecond))
	}
	return s.checkConnectionLimit(clients)
}

// inParallel runs a client n times at once, and returns one of the errors.
func inParallel(n int, client func() error) error {
	errs := make([]error, n)
	var running sync.WaitGroup
	for i := range errs {
		running.Go(func() { errs[i] = client() })
	}
	running.Wait()
	return cmp.Or(errs...)
}

// checkConnectionLimit holds connections open until one is refused. The proxy may still count up to stillClosing
// earlier connections, so the refusal may come that much sooner.
func (s *soak) checkConnectionLimit(stillClosing int) error {
	request := "GET /proxy.pac HTTP/1.1\r\nHost: " + s.address + "\r\n\r\n"
	for held := 0; held <= connectionLimit; held++ {
		start := time.Now()
		conn, err := s.dialProxy(request)
		if err != nil {
			return err
		}
		defer conn.Close()
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return err
		}
		atLimit := held >= connectionLimit-stillClosing
		if resp.StatusCode == http.StatusServiceUnavailable && atLimit {
			took := time.Since(start).Round(time.Microsecond)
			log.Printf("%-20s with %d held, one more refused in %v", "open connections:", held, took)
			return nil
		}
		if resp.StatusCode != http.StatusOK {
			return fmt.Errorf("with %d connections held, another got %s", held, resp.Status)
		}
		go keepBusy(conn, request)
	}
	return fmt.Errorf("more than %d connections were let in", connectionLimit)
}

// expectRefusal sends input. The proxy must answer with something that contains want, and close the connection.
func (s *soak) expectRefusal(input, want string) error {
	conn, err := s.dialProxy(input)
	if err != nil {
		return err
	}
	defer conn.Close()
	got, err := io.ReadAll(conn)
	if os.IsTimeout(err) || !strings.Contains(string(got), want) {
		return fmt.Errorf("got %.80q, want %q (%w)", got, want, err)
	}
	return nil
}

// checkCacheBound asks for distinct names that each have a record and an address, and watches the proxy's memory. Each
// answer is a redirect, so nothing is dialled.
func (s *soak) checkCacheBound(names int) error {
	const clients, maxMiB = 32, 200
	start := time.Now()
	var counter atomic.Int64
	peakMiB, err := s.peakMemoryDuring(func() error {
		return inParallel(clients, func() error { return s.requestNames(&counter, int64(names)) })
	})
	log.Printf("%d names in %v, with at most %d MiB resident", names, time.Since(start).Round(time.Second), peakMiB)
	if peakMiB > maxMiB {
		return fmt.Errorf("more than %d MiB", maxMiB)
	}
	return err
}

// peakMemoryDuring samples the proxy's memory while work runs, and also returns work's error.
func (s *soak) peakMemoryDuring(work func() error) (peakMiB int, err error) {
	const sampleInterval = 250 * time.Millisecond
	done := make(chan error)
	go func() { done <- work() }()
	for {
		peakMiB = max(peakMiB, int(s.proxy.Usage().MiB()))
		select {
		case <-time.After(sampleInterval):
		case err := <-done:
			return peakMiB, err
		}
	}
}

// requestNames requests numbered names on one connection, until the counter that all clients share passes last.
func (s *soak) requestNames(counter *atomic.Int64, last int64) error {
	conn, err := s.dialProxy("")
	if err != nil {
		return err
	}
	defer conn.Close()
	in := bufio.NewReader(conn)
	for n := counter.Add(1); n <= last; n = counter.Add(1) {
		conn.SetDeadline(time.Now().Add(requestTimeout))
		fmt.Fprintf(conn, "GET http://n%d.many.test/ HTTP/1.1\r\nHost: a\r\nUpgrade-Insecure-Requests: 1\r\n\r\n", n)
		resp, err := http.ReadResponse(in, nil)
		if err != nil {
			return err
		}
		body, _ := io.ReadAll(resp.Body)
		if resp.StatusCode != http.StatusTemporaryRedirect {
			return fmt.Errorf("name %d: %s", n, body)
		}
	}
	return nil
}
