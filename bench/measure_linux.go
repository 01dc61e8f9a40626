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

// A sample is one measurement. A workload of idle tunnels fills in only the last three fields; two of them are for each tunnel.
type sample struct {
	perBusySecond, perSecond float64
	p50, p99                 float64 // milliseconds
	mebibytes                float64
	kibibytes, descriptors   float64
}

// measure starts the proxy anew, so that no run inherits from another.
func measure(opts options, w workload, p proxy) (sample, error) {
	process, err := p.start(opts.dir)
	if err != nil {
		return sample{}, err
	}
	defer process.Stop()
	if w.idle > 0 {
		return holdIdle(process, p, w.idle)
	}
	clients := make([]*client, w.clients)
	for i := range clients {
		clients[i] = &client{proxy: p, buf: make([]byte, 4096)}
		defer clients[i].hangUp()
	}
	if _, _, err := drive(w, clients, warmUp); err != nil {
		return sample{}, err
	}
	if opts.profile != "" {
		perf := exec.Command("perf", "record", "-q", "-g", "-C", proxyCore, "-o", opts.profile, "sleep", fmt.Sprint(opts.duration.Seconds()))
		if err := perf.Start(); err != nil {
			return sample{}, err
		}
		defer perf.Wait()
	}

	start, idleBefore := time.Now(), idleSeconds()
	work, latencies, err := drive(w, clients, opts.duration)
	elapsed := time.Since(start).Seconds()
	busy := elapsed - (idleSeconds() - idleBefore)
	if err != nil {
		return sample{}, err
	}
	slices.Sort(latencies)
	percentile := func(p int) float64 { return latencies[len(latencies)*p/100].Seconds() * 1000 }
	return sample{perBusySecond: work / busy, perSecond: work / elapsed, p50: percentile(50), p99: percentile(99), mebibytes: float64(process.Usage().KiB) / 1024}, nil
}

// drive has each client repeat the operation for a time. One failure fails the measurement.
func drive(w workload, clients []*client, duration time.Duration) (total float64, all []time.Duration, err error) {
	var mu sync.Mutex
	var running sync.WaitGroup
	end := time.Now().Add(duration)
	for _, c := range clients {
		running.Go(func() {
			for start := time.Now(); start.Before(end); start = time.Now() {
				work, failure := w.operate(c)
				mu.Lock()
				total, all, err = total+work, append(all, time.Since(start)), errors.Join(err, failure)
				mu.Unlock()
				if failure != nil {
					return
				}
			}
		})
	}
	running.Wait()
	return total, all, err
}

// idleSeconds returns how long the proxy's core has had nothing to do, or was taken away by a hypervisor. All the rest
// is the proxy's, with the kernel's work on its behalf.
func idleSeconds() float64 {
	const idle, waitingForIO, stolen = 4, 5, 8
	stat, _ := os.ReadFile("/proc/stat")
	_, line, _ := strings.Cut(string(stat), "\ncpu"+proxyCore)
	fields, ticks := strings.Fields("cpu"+line), 0.0
	for _, i := range []int{idle, waitingForIO, stolen} {
		n, _ := strconv.ParseFloat(fields[i], 64)
		ticks += n
	}
	return ticks / ticksPerSec
}

// holdIdle opens tunnels one after another, sends a byte through each, and measures what they add.
func holdIdle(process *child.Process, p proxy, tunnels int) (sample, error) {
	const first = 10 // which pay for what is set up once
	var before child.Usage
	buf := make([]byte, 1024)
	for i := range first + tunnels {
		if i == first {
			time.Sleep(warmUp)
			before = process.Usage()
		}
		c := &client{proxy: p, buf: buf}
		defer c.hangUp()
		if err := c.tunnel(c.socksOnly(), "tunnel.test", []byte{'e'}); err != nil {
			return sample{}, fmt.Errorf("tunnel %d: %w", i, err)
		}
	}
	time.Sleep(settleTime)
	after := process.Usage()
	return sample{mebibytes: float64(after.KiB) / 1024, kibibytes: float64(after.KiB-before.KiB) / float64(tunnels), descriptors: float64(after.Descriptors-before.Descriptors) / float64(tunnels)}, nil
}
