package proxy_test

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// BenchmarkColdRoundTrips counts the round trips from a request for an http URL that the proxy has never seen to the
// first byte of the final response, with DNS and the origin behind slow links.
func BenchmarkColdRoundTrips(b *testing.B) {
	const roundTrip = 100 * time.Millisecond
	for _, path := range []string{"alpn=h3", "alpn=h2", "own redirect", "no record"} {
		b.Run(path, func(b *testing.B) {
			var total time.Duration
			for b.Loop() {
				total += timeColdRequest(b, path, roundTrip)
			}
			b.ReportMetric(float64(total)/float64(b.N)/float64(roundTrip), "round-trips/op")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func timeColdRequest(b *testing.B, path string, roundTrip time.Duration) time.Duration {
	f := newSerialFixture(b)
	behindLink := func(server netip.AddrPort) netip.AddrPort { return f.Link(server, roundTrip/2).Addr }
	f.cfg.AttemptDelay = 0 // the default
	f.cfg.DNS.Servers = []string{behindLink(f.DNS.Addr).String()}

	securePort := behindLink(f.http3Origin("").Addr).Port()
	plain := &lab.Origin{Plain: true}
	record := ""
	switch path {
	case "own redirect": // to another port here, whose records would cost a round trip that port 443's do not
		f.cfg.NoSVCB = []string{"a.test"}
		plain.Handler = http.RedirectHandler("https://"+hostPort("a.test", securePort), http.StatusMovedPermanently)
	case "alpn=h3", "alpn=h2":
		record = fmt.Sprintf("*.a.test HTTPS 1 a.test %s port=%d", path, securePort)
	}
	f.Zone("a.test A 127.0.0.1\n%s", record)
	plainPort := behindLink(f.Origin(plain).Addr).Port()
	client := &http.Client{Transport: f.client("http")}

	start := time.Now()
	resp, err := client.Get("http://" + hostPort("a.test", plainPort))
	took := time.Since(start)

	labtest.Check(b, err)
	labtest.Equal(b, "status", f.readBody(resp).StatusCode, 200)
	return took
}

// BenchmarkIdleTunnel measures what an open tunnel costs the proxy, by taking away what the same connections cost
// the client and the origin, which share its process.
func BenchmarkIdleTunnel(b *testing.B) {
	f := newSerialFixture(b).withAdmin()
	f.cfg.AccessLog = "off"
	f.cfg.History = 1000
	f.Zone("a.test A 127.0.0.1")
	origin, err := net.Listen("tcp", anyPort)
	labtest.Check(b, err)
	defer origin.Close()
	request := fmt.Appendf(nil, "CONNECT a.test:%d HTTP/1.1\r\n\r\n", portOf(origin.Addr()))
	proxyAddr := f.addr()

	for b.Loop() {
		direct := costPerConnection(b, origin, origin.Addr().String(), nil)
		proxied := costPerConnection(b, origin, proxyAddr, request)
		f.awaitOpenConnections(0)
		b.ReportMetric(proxied.bytes-direct.bytes, "B/tunnel")
		b.ReportMetric(proxied.descriptors-direct.descriptors, "fds/tunnel")
	}
	b.ReportMetric(0, "ns/op")
}

type usage struct{ bytes, descriptors float64 }

// costPerConnection holds many connections to origin open at once. Each is made to address, and starts with request.
func costPerConnection(b *testing.B, origin net.Listener, address string, request []byte) usage {
	const connections = 2000
	before := currentUsage(b)
	for range connections {
		client, err := net.Dial("tcp", address)
		labtest.Check(b, err)
		defer client.Close()
		client.Write(request)
		server, err := origin.Accept()
		labtest.Check(b, err)
		defer server.Close()
		if request != nil {
			client.Read(make([]byte, 200)) // the proxy's response
		}
	}
	after := currentUsage(b)
	return usage{
		bytes:       (after.bytes - before.bytes) / connections,
		descriptors: (after.descriptors - before.descriptors) / connections,
	}
}

func currentUsage(b *testing.B) usage {
	runtime.GC()
	runtime.GC() // a sync.Pool keeps its contents through one collection
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	descriptors, err := os.ReadDir("/dev/fd")
	if err != nil {
		b.Skip("descriptors cannot be counted here")
	}
	return usage{bytes: float64(stats.HeapAlloc + stats.StackInuse), descriptors: float64(len(descriptors))}
}
