// Command soak runs checked traffic through the built proxy while things around it fail, and reports whether every byte
// was right, service came back, and resources did too. All of it stays on loopback.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/svcbproxy/svcbproxy/bench/internal/child"
)

// What the proxy runs under.
const (
	descriptorLimit = 600
	memoryCap       = 512 << 20
	connectionLimit = 400              // which takes more descriptors than there are, as tunnels
	patience        = 30 * time.Second // net/http keeps a closed HTTP/2 connection until its next ping is due
)

// A soak is the proxy and its world.
type soak struct {
	*world
	proxy          *child.Process
	address, admin string
}

func main() {
	log.SetFlags(log.Ltime)
	length := flag.Duration("time", 5*time.Minute, "how long the faults go round; each runs at least once")
	names := flag.Int("names", 1_000_000, "distinct names to ask for")
	flag.Parse()
	if err := run(*length, *names); err != nil {
		log.Fatal("FAILED: ", err)
	}
	log.Print("passed")
}

func run(length time.Duration, names int) (err error) {
	dir, err := os.MkdirTemp("", "svcbproxy-soak")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	s := new(soak)
	if s.world, err = newWorld(); err != nil {
		return err
	}
	defer s.Close()
	if err := s.startProxy(dir); err != nil {
		return err
	}
	defer s.proxy.Stop()
	defer func() {
		if output := s.proxy.Output(); !s.proxy.Alive() || regexp.MustCompile(`panic|fatal error`).MatchString(output) {
			err = errors.Join(err, fmt.Errorf("the proxy crashed or panicked:\n%s", output))
		}
	}()

	start, err := s.resources()
	if err != nil {
		return err
	}
	log.Printf("at the start: %v", start)
	for _, step := range []func() error{func() error { return s.faultsUnderTraffic(length) }, s.checkLimits, func() error { return s.distinctNames(names) }} {
		if err := step(); err != nil {
			return err
		}
		if err := s.awaitReturnTo(start); err != nil {
			return err
		}
	}
	return nil
}

func (s *soak) startProxy(dir string) error {
	binary, err := child.Build(dir)
	if err != nil {
		return err
	}
	if s.address, err = freeAddress(); err != nil {
		return err
	}
	if s.admin, err = freeAddress(); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "ca.pem"), s.CA.PEM(), 0o600); err != nil {
		return err
	}
	s.proxy, err = child.Start(dir, s.admin, "prlimit", fmt.Sprint("--nofile=", descriptorLimit), fmt.Sprint("--data=", memoryCap), binary,
		"--listen", s.address, "--admin", s.admin, "--pprof", "--dns", s.DNS.Addr.String(), "--ca-file=ca.pem", "--access-log", os.DevNull,
		"--dns-timeout=1s", "--connect-timeout=2s", "--handshake-timeout=2s", "--idle-timeout=3s", fmt.Sprint("--max-connections=", connectionLimit))
	return err
}

type resources struct {
	goroutines, descriptors int
	heap, resident          float64 // MiB
}

func (r resources) String() string {
	return fmt.Sprintf("%d goroutines, %d descriptors, %.1f MiB live heap, %.0f MiB resident", r.goroutines, r.descriptors, r.heap, r.resident)
}

func (s *soak) resources() (resources, error) {
	for range 2 { // a pool survives one collection
		if _, err := s.askAdmin("GET", "/debug/pprof/heap?gc=1"); err != nil {
			return resources{}, err
		}
	}
	metrics, err := s.askAdmin("GET", "/metrics")
	if err != nil {
		return resources{}, err
	}
	value := func(name string) float64 {
		n, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (.*)`).FindStringSubmatch(metrics)[1], 64)
		return n
	}
	usage := s.proxy.Usage()
	return resources{int(value("go_goroutines")), usage.Descriptors, value("go_memstats_heap_alloc_bytes") / (1 << 20), float64(usage.KiB) / 1024}, nil
}

// awaitReturnTo allows for the admin requests themselves, and for the page's history, which is full by now. The DNS
// cache is meant to stay, and is flushed so that it cannot hide a leak.
func (s *soak) awaitReturnTo(start resources) error {
	const slack, heapSlack = 2, 6
	var now resources
	err := eventually(func() (err error) {
		if _, err = s.askAdmin("POST", "/api/flush"); err == nil {
			now, err = s.resources()
		}
		if err == nil && (now.goroutines > start.goroutines+slack || now.descriptors > start.descriptors+slack || now.heap > start.heap+heapSlack) {
			err = fmt.Errorf("resources did not return: %v", now)
		}
		return err
	})
	if err != nil {
		stacks, _ := s.askAdmin("GET", "/debug/pprof/goroutine?debug=1")
		return fmt.Errorf("%w\n%s", err, stacks)
	}
	log.Printf("afterwards: %v", now)
	return nil
}

func eventually(try func() error) error {
	for start := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		if err := try(); err == nil || time.Since(start) > patience {
			return err
		}
	}
}
