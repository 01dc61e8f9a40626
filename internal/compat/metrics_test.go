package compat

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var (
	// The other metrics of Go and of the process come and go with the toolchain and the system.
	metricType   = regexp.MustCompile(`(?m)^# TYPE (svcbproxy_\w+|go_goroutines|process_cpu_seconds_total) (\w+)$`)
	metricSample = regexp.MustCompile(`(?m)^(svcbproxy_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`\w+="[^"]*"`)
	requestCount = regexp.MustCompile(`(?m)^svcbproxy_requests_total\{.*\} (\d+)$`)
)

func TestMetrics(t *testing.T) {
	t.Parallel()
	srv := newSite(t).serveTraffic()
	labtest.Equal(t, "reload", srv.reload(), "ok")

	// A request is logged before it is counted.
	logged := strings.Count(srv.stdout.String(), "\n")
	labtest.Eventually(t, "svcbproxy_requests_total counts every request", func() bool {
		return countedRequests(t, srv.admin(http.MethodGet, "/metrics").body) == logged
	})
	listMetrics(srv.admin(http.MethodGet, "/metrics").body).keepsReleased(t, "metrics.txt")
}

func countedRequests(t *testing.T, text string) int {
	total := 0
	for _, match := range requestCount.FindAllStringSubmatch(text, -1) {
		count, err := strconv.Atoi(match[1])
		labtest.Check(t, err)
		total += count
	}
	return total
}

func listMetrics(text string) listing {
	metrics := listing{}
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		metrics.add("%s type %s", match[1], match[2])
	}
	for _, match := range metricSample.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllString(match[2], -1) {
			if !strings.HasPrefix(label, "le=") {
				metrics.add("%s label %s", match[1], label)
			}
		}
	}
	return metrics
}
