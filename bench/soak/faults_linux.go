package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

const faultLength = 2 * time.Second

// A fault is a failure to inject. Its run keeps it up for a while, and then undoes it.
type fault struct {
	name     string
	harmless bool // no other client may notice
	run      func() error
}

func (s *soak) faults() []fault {
	return []fault{
		{name: "nothing", run: s.originsIn(healthy, faultLength), harmless: true},
		{name: "clients vanish", run: s.disconnectEarly, harmless: true},
		{name: "clients trickle", run: s.sendSlowly, harmless: true},
		{name: "the config reloads", run: s.reloadOften, harmless: true},
		{name: "origins reset", run: s.originsIn(resetting, faultLength)},
		{name: "origins stall", run: s.originsIn(stalling, 3*faultLength)}, // for longer than the idle timeout
		{name: "DNS stops", run: s.stopDNS},
		{name: "descriptors run out", run: s.exhaustDescriptors},
	}
}

// injectFaults injects each fault in turn under load, and repeats them all until length has passed.
func (s *soak) injectFaults(length time.Duration) error {
	kinds, closeIdle := s.newTraffic()
	defer closeIdle()
	load := startLoad(kinds)
	defer load.stop()

	start := time.Now()
	for {
		for _, f := range s.faults() {
			if err := s.inject(f, load); err != nil {
				return err
			}
		}
		if time.Since(start) >= length {
			log.Printf("%d exchanges in all, and no wrong byte", load.exchanges.Load())
			return nil
		}
	}
}

// inject runs one fault, waits for the load to recover, and judges what the load saw meanwhile.
func (s *soak) inject(f fault, load *load) error {
	succeededBefore, failedBefore := load.totals()
	faultErr := f.run()
	err := errors.Join(faultErr, load.awaitRecovery())
	succeeded, failed := load.totals()
	log.Printf("%-20s %5d exchanges right, %4d failed visibly", f.name+":", succeeded-succeededBefore, failed-failedBefore)
	switch {
	case s.corruption.Load() != nil:
		return *s.corruption.Load()
	case err != nil:
		return fmt.Errorf("%s: %w", f.name, err)
	case f.harmless && failed > failedBefore:
		return fmt.Errorf("%s, and others suffered: %w", f.name, *load.lastError.Load())
	}
	return nil
}

// originsIn returns a fault's run that keeps the origins in a mode for a time.
func (s *soak) originsIn(mode int32, length time.Duration) func() error {
	return func() error {
		s.mode.Store(mode)
		defer s.mode.Store(healthy)
		time.Sleep(length)
		return nil
	}
}

func (s *soak) stopDNS() error {
	s.DNS.SetHook(func(string, *dns.Msg) bool { return false })
	defer s.DNS.SetHook(nil)
	time.Sleep(faultLength) // the proxy serves stale answers
	_, err := s.adminRequest("POST", "/api/flush")
	time.Sleep(faultLength) // and now it has none
	return err
}

func (s *soak) reloadOften() error {
	const reloads = 10
	for range reloads {
		if err := s.proxy.Process.Signal(syscall.SIGHUP); err != nil {
			return err
		}
		time.Sleep(faultLength / reloads)
	}
	return eventually(func() error {
		if !strings.Contains(s.proxy.Output(), "reloaded") {
			return errors.New("the proxy did not reload")
		}
		return nil
	})
}

// connectionStarts returns the first bytes of a client of each protocol, for the faults to cut off or slow down.
func (s *soak) connectionStarts() []string {
	const (
		upload           = "/0 HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n"
		partialHello     = "\x16\x03\x01\x02\x00\x01\x00\x01\xfc"
		socksGreeting    = "\x05\x01\x00"
		socksConnectTo80 = "\x05\x01\x00\x03\x07h2.test\x00\x50"
		socksAssociate   = "\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00"
	)
	return []string{
		"POST http://h2.test" + upload,
		"POST http://h3.test" + upload,
		fmt.Sprint("POST http://a.test:", s.plain.Port, upload),
		fmt.Sprintf("CONNECT a.test:%d HTTP/1.1\r\n\r\nsome bytes", s.echoPort),
		"CONNECT h2.test:443 HTTP/1.1\r\n\r\n" + partialHello,
		socksGreeting + socksConnectTo80 + "GET / HT",
		socksGreeting + socksAssociate,
	}
}

// disconnectEarly has clients close after every possible number of bytes, with a FIN and with a reset.
func (s *soak) disconnectEarly() error {
	const repeatsInFull = 10
	for _, start := range s.connectionStarts() {
		closed := 0
		for length := range len(start) + repeatsInFull {
			for _, linger := range []int{finOnClose, resetOnClose} {
				conn, err := s.dialProxy(start[:min(length, len(start))])
				if err != nil {
					return err
				}
				time.Sleep(time.Duration(closed%3) * time.Millisecond) // varies how far the proxy has got
				conn.SetLinger(linger)
				conn.Close()
				closed++
			}
		}
	}
	return nil
}

// sendSlowly has clients send one byte at a time, at different rates. The proxy must end each connection by itself.
func (s *soak) sendSlowly() error {
	const rates = 10
	starts := slices.Repeat(s.connectionStarts(), rates)
	errs := make([]error, len(starts))
	var clients sync.WaitGroup
	for i, start := range starts {
		pause := time.Duration(i%rates) * 5 * time.Millisecond
		clients.Go(func() { errs[i] = s.sendByteByByte(start, pause) })
	}
	clients.Wait()
	return errors.Join(errs...)
}

func (s *soak) sendByteByByte(text string, pause time.Duration) error {
	conn, err := s.dialProxy("")
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, c := range []byte(text) {
		conn.Write([]byte{c})
		time.Sleep(pause)
	}
	_, err = io.Copy(io.Discard, conn)
	if os.IsTimeout(err) {
		return fmt.Errorf("%q was never ended", text)
	}
	return nil
}

// exhaustDescriptors opens more tunnels than the proxy has descriptors for. Each must be opened or refused, and none
// left waiting.
func (s *soak) exhaustDescriptors() error {
	opened := 0
	for range descriptorLimit {
		conn, err := s.openTunnel(fmt.Sprint("127.0.0.1:", s.echoPort))
		if os.IsTimeout(err) {
			return fmt.Errorf("a client was left waiting: %w", err)
		}
		if err == nil {
			defer conn.Close()
			go keepBusy(conn, "x")
			opened++
		}
	}
	if opened == descriptorLimit {
		return errors.New("they did not run out")
	}
	time.Sleep(faultLength)
	return nil
}
