package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

const faultLength = 2 * time.Second

// A fault runs for a while, and then puts things right.
type fault struct {
	name     string
	harmless bool // no other client may notice
	run      func() error
}

func (s *soak) faults() []fault {
	inMood := func(mood int32, length time.Duration) func() error {
		return func() error {
			s.mood.Store(mood)
			defer s.mood.Store(healthy)
			time.Sleep(length)
			return nil
		}
	}
	return []fault{
		{"nothing", true, inMood(healthy, faultLength)},
		{"clients vanish", true, s.vanish},
		{"clients trickle", true, s.trickle},
		{"the config reloads", true, s.reloadOften},
		{"origins reset", false, inMood(resetting, faultLength)},
		{"origins stall", false, inMood(stalling, 3*faultLength)}, // for longer than the idle timeout
		{"DNS stops", false, s.stopDNS},
		{"descriptors run out", false, s.exhaustDescriptors},
	}
}

func (s *soak) faultsUnderTraffic(length time.Duration) error {
	kinds, closeIdle := s.kinds()
	defer closeIdle()
	var seeds atomic.Uint64
	var lastError atomic.Pointer[error]
	var stop atomic.Bool
	var clients sync.WaitGroup
	var gate sync.RWMutex // held by each exchange, so that a fault's last victims are not blamed on the next
	defer clients.Wait()
	defer stop.Store(true)
	for _, k := range slices.Repeat(kinds, 3) {
		clients.Go(func() {
			for ; !stop.Load(); time.Sleep(5 * time.Millisecond) {
				gate.RLock()
				if err := k.exchange(seeds.Add(2)); err != nil {
					k.failed.Add(1)
					lastError.Store(new(fmt.Errorf("%s: %w", k.name, err)))
				} else {
					k.succeeded.Add(1)
				}
				gate.RUnlock()
			}
		})
	}
	totals := func() (succeeded, failed int64) {
		gate.Lock()
		defer gate.Unlock()
		for _, k := range kinds {
			succeeded, failed = succeeded+k.succeeded.Load(), failed+k.failed.Load()
		}
		return succeeded, failed
	}

	for start := time.Now(); ; {
		for _, f := range s.faults() {
			succeededBefore, failedBefore := totals()
			err := errors.Join(f.run(), awaitService(kinds))
			succeeded, failed := totals()
			log.Printf("%-20s %5d exchanges right, %4d failed visibly", f.name+":", succeeded-succeededBefore, failed-failedBefore)
			switch {
			case s.wrong.Load() != nil:
				return *s.wrong.Load()
			case err != nil:
				return fmt.Errorf("%s: %w", f.name, err)
			case f.harmless && failed > failedBefore:
				return fmt.Errorf("%s, and others suffered: %w", f.name, *lastError.Load())
			}
		}
		if time.Since(start) >= length {
			log.Printf("%d exchanges in all, and no wrong byte", seeds.Load()/2)
			return nil
		}
	}
}

// awaitService waits for a second and a half, which outlasts a remembered failure, in which every kind works.
func awaitService(kinds []*kind) error {
	return eventually(func() error {
		before := make([][2]int64, len(kinds))
		for i, k := range kinds {
			before[i] = [2]int64{k.succeeded.Load(), k.failed.Load()}
		}
		time.Sleep(1500 * time.Millisecond)
		for i, k := range kinds {
			if k.succeeded.Load() == before[i][0] || k.failed.Load() != before[i][1] {
				return fmt.Errorf("service did not return for %s", k.name)
			}
		}
		return nil
	})
}

func (s *soak) stopDNS() error {
	s.DNS.SetHook(func(string, *dns.Msg) bool { return false })
	defer s.DNS.SetHook(nil)
	time.Sleep(faultLength) // on stale answers
	_, err := s.askAdmin("POST", "/api/flush")
	time.Sleep(faultLength) // and then without them
	return err
}

func (s *soak) reloadOften() error {
	for range 10 {
		if err := s.proxy.Process.Signal(syscall.SIGHUP); err != nil {
			return err
		}
		time.Sleep(faultLength / 10)
	}
	if !strings.Contains(s.proxy.Output(), "reloaded") {
		return errors.New("the proxy did not reload")
	}
	return nil
}

// openings are whole starts of connections, to be cut or slowed.
func (s *soak) openings() []string {
	upload := "/0 HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n"
	return []string{
		"POST http://h2.test" + upload, "POST http://h3.test" + upload, fmt.Sprint("POST http://a.test:", s.plain.Port, upload),
		fmt.Sprintf("CONNECT a.test:%d HTTP/1.1\r\n\r\nsome bytes", s.echo), "CONNECT h2.test:443 HTTP/1.1\r\n\r\n\x16\x03\x01\x02\x00\x01\x00\x01\xfc",
		"\x05\x01\x00\x05\x01\x00\x03\x07h2.test\x00\x50GET / HT", "\x05\x01\x00\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00",
	}
}

// vanish leaves after every possible number of bytes, with a reset or without.
func (s *soak) vanish() error {
	for _, opening := range s.openings() {
		for i := range 2 * (len(opening) + 10) {
			conn, err := s.send("%s", opening[:min(i/2, len(opening))])
			if err != nil {
				return err
			}
			time.Sleep(time.Duration(i%3) * time.Millisecond)
			conn.SetLinger(i%2 - 1)
			conn.Close()
		}
	}
	return nil
}

// trickle sends a byte now and then, and expects the proxy to end each connection by itself.
func (s *soak) trickle() error {
	openings := slices.Repeat(s.openings(), 10)
	errs := make([]error, len(openings))
	var clients sync.WaitGroup
	for i, opening := range openings {
		clients.Go(func() {
			conn, err := s.send("")
			if errs[i] = err; err != nil {
				return
			}
			defer conn.Close()
			for _, c := range []byte(opening) {
				conn.Write([]byte{c})
				time.Sleep(time.Duration(5*(i%10)) * time.Millisecond)
			}
			if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
				errs[i] = fmt.Errorf("%q was never ended", opening)
			}
		})
	}
	clients.Wait()
	return errors.Join(errs...)
}

// exhaustDescriptors wants each tunnel opened or turned away, and none left waiting.
func (s *soak) exhaustDescriptors() error {
	var held []net.Conn
	for range descriptorLimit {
		conn, err := s.openTunnel(fmt.Sprint("127.0.0.1:", s.echo))
		if os.IsTimeout(err) {
			return fmt.Errorf("a client was left waiting: %w", err)
		} else if err == nil {
			defer conn.Close()
			held = append(held, conn)
		}
	}
	if len(held) == descriptorLimit {
		return errors.New("they did not run out")
	}
	time.Sleep(faultLength)
	return nil
}
