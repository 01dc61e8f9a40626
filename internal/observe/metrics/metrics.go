// Package metrics turns journal entries into Prometheus metrics. Every label takes its values from a fixed list in the
// code, never from a client or from DNS.
package metrics

import (
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const prefix = "svcbproxy_"

// Gauges are read when the metrics are.
type Gauges struct {
	Connections func() int
	Resolver    func() svcbresolve.Stats
	LostLines   func() uint64
}

// Metrics is one server's metrics.
type Metrics struct {
	registry *prometheus.Registry

	requests, svcb, upgrades, ech, protocols, bytes, reloads *prometheus.CounterVec
	reported                                                 prometheus.Counter
	dns, dials                                               *prometheus.HistogramVec

	mu     sync.Mutex
	series map[shape]*series
}

// A shape is all of an entry's labels. There are few, so the counters of each are looked up once.
type shape struct {
	door                             journal.Door
	outcome, svcb, upgrade, protocol string
	ech                              dial.ECH
	transport                        dial.Transports
	reported                         bool
}

type series struct {
	counters       []prometheus.Counter
	sent, received prometheus.Counter
	dials          prometheus.Observer
}

// New returns metrics with a registry of their own.
func New(gauges Gauges) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry(), series: map[shape]*series{}}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(m.registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
	}
	histogram := func(name, help, label string) *prometheus.HistogramVec {
		opts := prometheus.HistogramOpts{Name: prefix + name, Help: help, Buckets: prometheus.ExponentialBuckets(0.0005, 3, 10)}
		return with.NewHistogramVec(opts, []string{label})
	}
	total := func(name, help string, read func() uint64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: prefix + name, Help: help}, func() float64 { return float64(read()) })
	}
	gauge := func(name, help string, read func() int) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, func() float64 { return float64(read()) })
	}
	m.requests = counter("requests_total", "Tunnels, flows and HTTP requests that have ended.", "door", "outcome")
	m.svcb = counter("svcb_total", "Requests by the kind of endpoint they reached.", "endpoint")
	m.upgrades = counter("upgrades_total", "Requests upgraded from http to https.", "mode")
	m.ech = counter("ech_total", "Requests on a connection that offered ECH.", "result")
	m.protocols = counter("protocol_total", "Requests by the protocol spoken to the destination.", "protocol")
	m.bytes = counter("bytes_total", "Payload bytes of requests that have ended.", "direction")
	m.reloads = counter("reloads_total", "Reloads of the configuration.", "result")
	m.reported = counter("would_deny_total", "Requests that a report rule matched.").WithLabelValues()
	m.dns = histogram("dns_query_duration_seconds", "Time that DNS queries took.", "result")
	m.dials = histogram("dial_duration_seconds", "Time from a race's first attempt to its winner.", "transport")
	total("dns_cache_hits_total", "Resolutions answered whole from the cache.", func() uint64 { return gauges.Resolver().Hits })
	total("dns_cache_misses_total", "Resolutions that had to be worked out.", func() uint64 { return gauges.Resolver().Misses })
	total("log_lines_lost_total", "Access log lines that could not be written.", gauges.LostLines)
	gauge("dns_cache_entries", "DNS answers in the cache.", func() int { return gauges.Resolver().Answers })
	gauge("open_connections", "Client connections that are open.", gauges.Connections)
	return m
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// Record counts an entry.
func (m *Metrics) Record(e *journal.Entry) {
	s := m.seriesOf(shape{e.Door, e.Outcome(), e.SVCB(), e.Upgrade, e.Protocol(), e.Route.ECH, e.Route.Transport, e.WouldDeny != ""})
	for _, counter := range s.counters {
		counter.Inc()
	}
	s.sent.Add(float64(e.Sent.Load()))
	s.received.Add(float64(e.Received.Load()))
	for i := range e.Attempts {
		if a := &e.Attempts[i]; a.Won && s.dials != nil {
			s.dials.Observe((a.Start.Sub(e.Attempts[0].Start) + a.Took).Seconds())
			break
		}
	}
}

func (m *Metrics) seriesOf(labels shape) *series {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.series[labels]; s != nil {
		return s
	}
	s := &series{sent: m.bytes.WithLabelValues("sent"), received: m.bytes.WithLabelValues("received")}
	s.counters = append(s.counters, m.requests.WithLabelValues(string(labels.door), labels.outcome))
	if labels.protocol != "" {
		s.counters = append(s.counters, m.svcb.WithLabelValues(labels.svcb), m.protocols.WithLabelValues(labels.protocol))
		s.dials = m.dials.WithLabelValues(labels.transport.String())
	}
	if labels.upgrade != "" {
		s.counters = append(s.counters, m.upgrades.WithLabelValues(labels.upgrade))
	}
	if labels.ech != "" {
		s.counters = append(s.counters, m.ech.WithLabelValues(string(labels.ech)))
	}
	if labels.reported {
		s.counters = append(s.counters, m.reported)
	}
	m.series[labels] = s
	return s
}

// Query counts a DNS query.
func (m *Metrics) Query(took time.Duration, err error) {
	result := "ok"
	if fault.Timeout.Has(err) {
		result = "timeout"
	} else if err != nil {
		result = "error"
	}
	m.dns.WithLabelValues(result).Observe(took.Seconds())
}

// Reload counts a reload.
func (m *Metrics) Reload(err error) {
	result := "ok"
	if err != nil {
		result = "error"
	}
	m.reloads.WithLabelValues(result).Inc()
}
