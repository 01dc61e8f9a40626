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
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/bench/internal/child"
)

// The limits that the proxy runs under.
const (
	descriptorLimit = 600
	memoryCap       = 512 << 20
	connectionLimit = 400 // a tunnel takes two descriptors, so tunnels reach descriptorLimit first
)

// recoveryTimeout is how long service and resources may take to come back. It is long because net/http keeps a closed
// HTTP/2 connection until its next ping is due.
const recoveryTimeout = 30 * time.Second

// A soak is the proxy, and the origins behind it.
type soak struct {
	*origins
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
	origins, err := startOrigins()
	if err != nil {
		return err
	}
	s := &soak{origins: origins}
	defer s.Close()
	if err := s.startProxy(dir); err != nil {
		return err
	}
	defer s.proxy.Stop()
	err = s.runPhases(length, names)
	return errors.Join(err, s.checkNoCrash())
}

// runPhases runs each phase of the soak, and after each checks that nothing leaked.
func (s *soak) runPhases(length time.Duration, names int) error {
	baseline, err := s.resources()
	if err != nil {
		return err
	}
	log.Printf("at the start: %v", baseline)
	phases := []func() error{
		func() error { return s.injectFaults(length) },
		s.checkLimits,
		func() error { return s.checkCacheBound(names) },
	}
	for _, phase := range phases {
		if err := phase(); err != nil {
			return err
		}
		if err := s.awaitBaseline(baseline); err != nil {
			return err
		}
	}
	return nil
}

func (s *soak) checkNoCrash() error {
	output := s.proxy.Output()
	panicked := strings.Contains(output, "panic") || strings.Contains(output, "fatal error")
	if panicked || !s.proxy.Alive() {
		return fmt.Errorf("the proxy crashed or panicked:\n%s", output)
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
	s.proxy, err = child.Start(dir, s.admin,
		"prlimit", fmt.Sprint("--nofile=", descriptorLimit), fmt.Sprint("--data=", memoryCap),
		binary, "--listen", s.address, "--admin", s.admin, "--pprof", "--access-log", os.DevNull,
		"--dns", s.DNS.Addr.String(), "--ca-file=ca.pem",
		"--dns-timeout=1s", "--connect-timeout=2s", "--handshake-timeout=2s", "--idle-timeout=3s",
		"--record-wait=1s", // or on a busy machine a name would now and then lose its record
		fmt.Sprint("--max-connections=", connectionLimit))
	return err
}

// resources are what the proxy holds at one moment.
type resources struct {
	goroutines, descriptors int
	heapMiB, residentMiB    float64
}

func (r resources) String() string {
	return fmt.Sprintf("%d goroutines, %d descriptors, %.1f MiB live heap, %.0f MiB resident",
		r.goroutines, r.descriptors, r.heapMiB, r.residentMiB)
}

// exceeds reports whether r is too far above the baseline. The margins allow for the admin requests themselves, and for
// the page's history, which has filled up since.
func (r resources) exceeds(baseline resources) bool {
	const margin, heapMarginMiB = 2, 6
	return r.goroutines > baseline.goroutines+margin ||
		r.descriptors > baseline.descriptors+margin ||
		r.heapMiB > baseline.heapMiB+heapMarginMiB
}

// resources has the proxy collect its garbage, and reads what is left.
func (s *soak) resources() (resources, error) {
	for range 2 { // what is in a sync.Pool survives one collection
		if _, err := s.adminRequest("GET", "/debug/pprof/heap?gc=1"); err != nil {
			return resources{}, err
		}
	}
	metrics, err := s.adminRequest("GET", "/metrics")
	if err != nil {
		return resources{}, err
	}
	usage := s.proxy.Usage()
	return resources{
		goroutines:  int(metricValue(metrics, "go_goroutines")),
		descriptors: usage.Descriptors,
		heapMiB:     metricValue(metrics, "go_memstats_heap_alloc_bytes") / (1 << 20),
		residentMiB: usage.MiB(),
	}, nil
}

// metricValue finds a metric without labels in Prometheus text, which must have it.
func metricValue(metrics, name string) float64 {
	match := regexp.MustCompile(`(?m)^` + name + ` (.*)`).FindStringSubmatch(metrics)
	value, _ := strconv.ParseFloat(match[1], 64)
	return value
}

// awaitBaseline waits until the proxy holds no more than at the start. If it never does, the error has its goroutines.
func (s *soak) awaitBaseline(baseline resources) error {
	err := eventually(func() error {
		// The DNS cache is meant to stay, and is flushed so that it cannot hide a leak.
		if _, err := s.adminRequest("POST", "/api/flush"); err != nil {
			return err
		}
		now, err := s.resources()
		if err != nil {
			return err
		}
		if now.exceeds(baseline) {
			return fmt.Errorf("resources did not return: %v", now)
		}
		log.Printf("afterwards: %v", now)
		return nil
	})
	if err != nil {
		stacks, _ := s.adminRequest("GET", "/debug/pprof/goroutine?debug=1")
		return fmt.Errorf("%w\n%s", err, stacks)
	}
	return nil
}

// eventually repeats check until it passes, or returns its last error after recoveryTimeout.
func eventually(check func() error) error {
	const pollInterval = 200 * time.Millisecond
	deadline := time.Now().Add(recoveryTimeout)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pollInterval)
	}
}
