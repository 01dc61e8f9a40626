package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/bench/internal/child"
)

const (
	warmUp      = 300 * time.Millisecond
	settleTime  = time.Second
	ticksPerSec = 100 // USER_HZ
)

// A sample is one measurement.
type sample struct {
	totalMiB float64

	// For a workload of operations, in its unit.
	perBusySecond float64 // of the proxy's core
	perSecond     float64
	p50, p99      float64 // latency in milliseconds

	// For a workload of idle tunnels.
	kibPerTunnel, descriptorsPerTunnel float64
}

// measureRound adds one sample for each proxy. Each round starts with another proxy, so that none always goes first.
func (r row) measureRound(opts options, round int) error {
	for i := range r.cells {
		c := r.cells[(i+round)%len(r.cells)]
		s, err := measure(opts, r.workload, c.proxy)
		if err != nil {
			return fmt.Errorf("%s/%s: %w", r.name, c.name, err)
		}
		c.samples = append(c.samples, s)
	}
	return nil
}

// measure starts the proxy anew, so that no run inherits from another.
func measure(opts options, w workload, p proxy) (sample, error) {
	process, err := p.start(opts.dir)
	if err != nil {
		return sample{}, err
	}
	defer process.Stop()
	if w.idleTunnels > 0 {
		return measureIdleTunnels(process, p, w.idleTunnels)
	}
	return measureOperations(opts, process, p, w)
}

func measureOperations(opts options, process *child.Process, p proxy, w workload) (sample, error) {
	clients := make([]*client, w.clients)
	for i := range clients {
		clients[i] = &client{proxy: p, buf: make([]byte, 4096)}
		defer clients[i].disconnect()
	}
	if _, _, err := generateLoad(w, clients, warmUp); err != nil {
		return sample{}, err
	}
	if opts.profile != "" {
		seconds := fmt.Sprint(opts.duration.Seconds())
		perf := exec.Command("perf", "record", "-q", "-g", "-C", proxyCore, "-o", opts.profile, "sleep", seconds)
		if err := perf.Start(); err != nil {
			return sample{}, err
		}
		defer perf.Wait()
	}

	start, idleBefore := time.Now(), idleSeconds()
	work, latencies, err := generateLoad(w, clients, opts.duration)
	elapsed := time.Since(start).Seconds()
	busy := elapsed - (idleSeconds() - idleBefore)
	if err != nil {
		return sample{}, err
	}
	slices.Sort(latencies)
	percentile := func(p int) float64 { return latencies[len(latencies)*p/100].Seconds() * 1000 }
	return sample{
		totalMiB:      process.Usage().MiB(),
		perBusySecond: work / busy,
		perSecond:     work / elapsed,
		p50:           percentile(50),
		p99:           percentile(99),
	}, nil
}

// generateLoad has each client repeat the operation for a time. One failure fails the measurement.
func generateLoad(w workload, clients []*client, duration time.Duration) (totalWork float64, latencies []time.Duration, err error) {
	var mu sync.Mutex // guards the results
	var running sync.WaitGroup
	end := time.Now().Add(duration)
	for _, c := range clients {
		running.Go(func() {
			for start := time.Now(); start.Before(end); start = time.Now() {
				work, opErr := w.operation(c)
				mu.Lock()
				totalWork += work
				latencies = append(latencies, time.Since(start))
				err = errors.Join(err, opErr)
				mu.Unlock()
				if opErr != nil {
					return
				}
			}
		})
	}
	running.Wait()
	return totalWork, latencies, err
}

// idleSeconds returns how long the proxy's core has had nothing to do, or was taken away by a hypervisor. All the rest
// is the proxy's, with the kernel's work on its behalf.
func idleSeconds() float64 {
	const idle, waitingForIO, stolen = 4, 5, 8 // columns of /proc/stat
	stat, _ := os.ReadFile("/proc/stat")
	_, line, _ := strings.Cut(string(stat), "\ncpu"+proxyCore)
	fields := strings.Fields("cpu" + line)
	ticks := 0.0
	for _, i := range []int{idle, waitingForIO, stolen} {
		n, _ := strconv.ParseFloat(fields[i], 64)
		ticks += n
	}
	return ticks / ticksPerSec
}

// measureIdleTunnels opens tunnels one after another, sends a byte through each, and measures what they add.
func measureIdleTunnels(process *child.Process, p proxy, tunnels int) (sample, error) {
	const warmUpTunnels = 10 // not counted, so that what the proxy allocates only once is left out
	var before child.Usage
	buf := make([]byte, 1024)
	for i := range warmUpTunnels + tunnels {
		if i == warmUpTunnels {
			time.Sleep(warmUp)
			before = process.Usage()
		}
		c := &client{proxy: p, buf: buf}
		defer c.disconnect()
		if err := c.echoThroughTunnel(p.tunnelProtocol(), "tunnel.test", oneByte); err != nil {
			return sample{}, fmt.Errorf("tunnel %d: %w", i, err)
		}
	}
	time.Sleep(settleTime)
	after := process.Usage()
	return sample{
		totalMiB:             after.MiB(),
		kibPerTunnel:         float64(after.KiB-before.KiB) / float64(tunnels),
		descriptorsPerTunnel: float64(after.Descriptors-before.Descriptors) / float64(tunnels),
	}, nil
}
