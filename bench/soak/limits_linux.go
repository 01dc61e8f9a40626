package main

import (
	"bufio"
	"cmp"
	"errors"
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
	for _, limit := range []struct{ name, opening, want string }{
		{"request head", "GET http://a.test/ HTTP/1.1\r\nX: " + flood, " 431 "},
		{"header fields", "GET http://a.test/ HTTP/1.1\r\n" + strings.Repeat("X: x\r\n", 1<<17), " 431 "},
		{"trailer", fmt.Sprintf("POST http://a.test:%d/0 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX: %s", s.plain.Port, flood), " 400 "},
		{"ClientHello", "CONNECT h2.test:443 HTTP/1.1\r\n\r\n\x16\x03\x01\x00\x04\x01\xff\xff\xff" + flood, ""},
		{"handshake time", "GET http://a.test/ HT", " 408 "},
	} {
		start, errs := time.Now(), make([]error, clients)
		var all sync.WaitGroup
		for i := range errs {
			all.Go(func() { errs[i] = s.expectEnd(limit.opening, limit.want) })
		}
		if all.Wait(); errors.Join(errs...) != nil {
			return fmt.Errorf("%s: %w", limit.name, cmp.Or(errs...))
		}
		log.Printf("%-20s %d clients refused in %v", limit.name+":", clients, time.Since(start).Round(time.Millisecond))
	}
	return s.checkConnectionLimit(clients)
}

// checkConnectionLimit holds connections open until one is refused. Up to leaving others may still be counted.
func (s *soak) checkConnectionLimit(leaving int) error {
	for held := 0; held <= connectionLimit; held++ {
		start := time.Now()
		conn, err := s.send("GET /proxy.pac HTTP/1.1\r\nHost: %s\r\n\r\n", s.address)
		if err != nil {
			return err
		}
		defer conn.Close()
		switch resp, err := http.ReadResponse(bufio.NewReader(conn), nil); {
		case err != nil:
			return err
		case resp.StatusCode == http.StatusServiceUnavailable && held >= connectionLimit-leaving:
			log.Printf("%-20s with %d held, one more refused in %v", "open connections:", held, time.Since(start).Round(time.Microsecond))
			return nil
		case resp.StatusCode != http.StatusOK:
			return fmt.Errorf("with %d connections held, another got %s", held, resp.Status)
		}
	}
	return fmt.Errorf("more than %d connections were let in", connectionLimit)
}

func (s *soak) expectEnd(opening, want string) error {
	conn, err := s.send("%s", opening)
	if err != nil {
		return err
	}
	defer conn.Close()
	if got, err := io.ReadAll(conn); os.IsTimeout(err) || !strings.Contains(string(got), want) {
		return fmt.Errorf("got %.80q, want %q (%w)", got, want, err)
	}
	return nil
}

// distinctNames asks for names that each have a record and an address. The answer is a redirect, so nothing is dialled.
func (s *soak) distinctNames(names int) error {
	const bound = 200 // MiB
	var next atomic.Int64
	errs := make([]error, 32)
	var all sync.WaitGroup
	start := time.Now()
	for i := range errs {
		all.Go(func() { errs[i] = s.askForNames(&next, int64(names)) })
	}
	done := make(chan struct{})
	go func() { all.Wait(); close(done) }()
	for peak := 0; ; {
		peak = max(peak, s.proxy.Usage().KiB/1024)
		select {
		case <-time.After(250 * time.Millisecond):
		case <-done:
			if log.Printf("%d names in %v, with at most %d MiB resident", names, time.Since(start).Round(time.Second), peak); peak > bound {
				return fmt.Errorf("more than %d MiB", bound)
			}
			return cmp.Or(errs...)
		}
	}
}

func (s *soak) askForNames(next *atomic.Int64, last int64) error {
	conn, err := s.send("")
	if err != nil {
		return err
	}
	defer conn.Close()
	in := bufio.NewReader(conn)
	for n := next.Add(1); n <= last; n = next.Add(1) {
		conn.SetDeadline(time.Now().Add(requestTimeout))
		fmt.Fprintf(conn, "GET http://n%d.many.test/ HTTP/1.1\r\nHost: a\r\nUpgrade-Insecure-Requests: 1\r\n\r\n", n)
		resp, err := http.ReadResponse(in, nil)
		if err != nil {
			return err
		}
		if body, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusTemporaryRedirect {
			return fmt.Errorf("name %d: %s", n, body)
		}
	}
	return nil
}
