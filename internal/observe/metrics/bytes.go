package metrics

import (
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// A byteCounter collects bytes_total. Each scrape adds what the running tunnels have moved so far, so that one which lasts
// for hours does not show as a spike at its end, and the relay pays nothing for that.
type byteCounter struct {
	desc *prometheus.Desc

	sent, received atomic.Int64 // of closed entries

	mu      sync.Mutex // held while a tunnel moves from running to the sums, so that no scrape sees it twice or not at all
	running map[*journal.Entry]struct{}
}

func newByteCounter(registry prometheus.Registerer) *byteCounter {
	const help = "Payload bytes of requests that have ended, and of tunnels and flows so far."
	c := &byteCounter{
		desc:    prometheus.NewDesc(prefix+"bytes_total", help, []string{"direction"}, nil),
		running: map[*journal.Entry]struct{}{},
	}
	registry.MustRegister(c)
	return c
}

// RecordOpen implements journal.OpenSink.
func (m *Metrics) RecordOpen(e *journal.Entry) {
	m.bytes.mu.Lock()
	defer m.bytes.mu.Unlock()
	m.bytes.running[e] = struct{}{}
}

func (c *byteCounter) noteClosed(e *journal.Entry) {
	if e.Opened() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.running, e)
	}
	c.sent.Add(e.Sent.Load())
	c.received.Add(e.Received.Load())
}

func (c *byteCounter) totals() (sent, received int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sent, received = c.sent.Load(), c.received.Load()
	for e := range c.running {
		sent += e.Sent.Load()
		received += e.Received.Load()
	}
	return sent, received
}

// Describe implements prometheus.Collector.
func (c *byteCounter) Describe(descs chan<- *prometheus.Desc) { descs <- c.desc }

// Collect implements prometheus.Collector.
func (c *byteCounter) Collect(metrics chan<- prometheus.Metric) {
	sent, received := c.totals()
	metrics <- prometheus.MustNewConstMetric(c.desc, prometheus.CounterValue, float64(sent), "sent")
	metrics <- prometheus.MustNewConstMetric(c.desc, prometheus.CounterValue, float64(received), "received")
}
