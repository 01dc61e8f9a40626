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

// Gauges are the values that other parts keep. They are read at each scrape.
type Gauges struct {
	Connections func() int
	Resolver    func() svcbresolve.Stats
	LostLines   func() uint64
}

// Metrics is one server's metrics.
type Metrics struct {
	registry *prometheus.Registry

	requests  *prometheus.CounterVec
	ends      *prometheus.CounterVec
	svcb      *prometheus.CounterVec
	upgrades  *prometheus.CounterVec
	ech       *prometheus.CounterVec
	protocols *prometheus.CounterVec
	bytes     *byteCounter
	reloads   *prometheus.CounterVec
	records   *prometheus.CounterVec
	wouldDeny prometheus.Counter
	dns       *prometheus.HistogramVec
	dials     *prometheus.HistogramVec

	mu     sync.Mutex
	series map[labelSet]*series
}

// A labelSet is all of an entry's labels. There are few, so the counters of each are looked up once.
type labelSet struct {
	door                             journal.Door
	outcome, svcb, upgrade, protocol string
	ech                              dial.ECH
	transport                        dial.Transports
	endedBy                          fault.Party
	wouldDeny                        bool
}

// series holds the time series that an entry with one labelSet updates.
type series struct {
	counters []prometheus.Counter // each goes up by one
	dials    prometheus.Observer
}

// New returns metrics with a registry of their own.
func New(gauges Gauges) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry(), series: map[labelSet]*series{}}
	m.registry.MustRegister(collectors.NewGoCollector())
	m.registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	add := factory{promauto.With(m.registry)}
	m.requests = add.counter("requests_total", "Tunnels, flows and HTTP requests that have ended.", "door", "outcome")
	m.ends = add.counter("ended_by_total", "Tunnels and flows by the side that ended them.", "side", "outcome")
	m.svcb = add.counter("svcb_total", "Requests by the kind of endpoint they reached.", "endpoint")
	m.upgrades = add.counter("upgrades_total", "Requests upgraded from http to https.", "mode")
	m.ech = add.counter("ech_total", "Requests on a connection that offered ECH.", "result")
	m.protocols = add.counter("protocol_total", "Requests by the protocol spoken to the destination.", "protocol")
	m.bytes = newByteCounter(m.registry)
	m.reloads = add.counter("reloads_total", "Reloads of the configuration.", "result")
	m.records = add.counter("records_reloads_total", "Reloads of the records file alone, after an edit.", "result")
	m.wouldDeny = add.counter("would_deny_total", "Requests that would be denied if report were deny.").WithLabelValues()
	m.dns = add.histogram("dns_query_duration_seconds", "Time that DNS queries took.", "result")
	m.dials = add.histogram("dial_duration_seconds", "Time from a race's first attempt to its winner.", "transport")
	add.counterFunc("dns_cache_hits_total", "Resolutions answered whole from the cache.",
		func() uint64 { return gauges.Resolver().Hits })
	add.counterFunc("dns_cache_misses_total", "Resolutions that had to be worked out.",
		func() uint64 { return gauges.Resolver().Misses })
	add.counterFunc("log_lines_lost_total", "Access log lines that could not be written.", gauges.LostLines)
	add.gaugeFunc("dns_cache_entries", "DNS answers in the cache.", func() int { return gauges.Resolver().Answers })
	add.gaugeFunc("open_connections", "Client connections that are open.", gauges.Connections)
	return m
}

// A factory makes and registers metrics whose names begin with prefix.
type factory struct{ promauto.Factory }

func (f factory) counter(name, help string, labels ...string) *prometheus.CounterVec {
	return f.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
}

func (f factory) histogram(name, help, label string) *prometheus.HistogramVec {
	buckets := prometheus.ExponentialBuckets(0.0005, 3, 10) // from 0.5 ms to about 10 s
	opts := prometheus.HistogramOpts{Name: prefix + name, Help: help, Buckets: buckets}
	return f.NewHistogramVec(opts, []string{label})
}

func (f factory) counterFunc(name, help string, read func() uint64) {
	opts := prometheus.CounterOpts{Name: prefix + name, Help: help}
	f.NewCounterFunc(opts, func() float64 { return float64(read()) })
}

func (f factory) gaugeFunc(name, help string, read func() int) {
	opts := prometheus.GaugeOpts{Name: prefix + name, Help: help}
	f.NewGaugeFunc(opts, func() float64 { return float64(read()) })
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// Record counts an entry.
func (m *Metrics) Record(e *journal.Entry) {
	s := m.seriesOf(labelSet{
		door:      e.Door,
		outcome:   e.Outcome(),
		svcb:      e.SVCB(),
		upgrade:   e.Upgrade,
		protocol:  e.Protocol(),
		ech:       e.Route.ECH,
		transport: e.Route.Transport,
		endedBy:   e.EndedBy,
		wouldDeny: e.WouldDeny != "",
	})
	for _, counter := range s.counters {
		counter.Inc()
	}
	m.bytes.noteClosed(e)
	took, connected := timeToConnect(e.Attempts)
	if connected && s.dials != nil {
		s.dials.Observe(took.Seconds())
	}
}

// timeToConnect returns the time from the start of the first attempt to the end of the one that won, if any did.
func timeToConnect(attempts []dial.Attempt) (time.Duration, bool) {
	for i := range attempts {
		a := &attempts[i]
		if a.Won {
			return a.Start.Sub(attempts[0].Start) + a.Took, true
		}
	}
	return 0, false
}

func (m *Metrics) seriesOf(labels labelSet) *series {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.series[labels]
	if s == nil {
		s = m.newSeries(labels)
		m.series[labels] = s
	}
	return s
}

func (m *Metrics) newSeries(labels labelSet) *series {
	s := new(series)
	s.counters = append(s.counters, m.requests.WithLabelValues(string(labels.door), labels.outcome))
	if labels.endedBy != fault.Nobody {
		s.counters = append(s.counters, m.ends.WithLabelValues(labels.endedBy.String(), labels.outcome))
	}
	if labels.protocol != "" {
		s.counters = append(s.counters, m.svcb.WithLabelValues(labels.svcb))
		s.counters = append(s.counters, m.protocols.WithLabelValues(labels.protocol))
		s.dials = m.dials.WithLabelValues(labels.transport.String())
	}
	if labels.upgrade != "" {
		s.counters = append(s.counters, m.upgrades.WithLabelValues(labels.upgrade))
	}
	if labels.ech != "" {
		s.counters = append(s.counters, m.ech.WithLabelValues(string(labels.ech)))
	}
	if labels.wouldDeny {
		s.counters = append(s.counters, m.wouldDeny)
	}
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
func (m *Metrics) Reload(err error) { m.reloads.WithLabelValues(reloadResult(err)).Inc() }

// RecordsReload counts a reload of the records alone. "svcbproxy reload" must not take that for the one that it asked for.
func (m *Metrics) RecordsReload(err error) { m.records.WithLabelValues(reloadResult(err)).Inc() }

func reloadResult(err error) string {
	if err != nil {
		return "error"
	}
	return "ok"
}
