package proxy

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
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
				f := newFixture(b)
				f.cfg.AttemptDelay = 0
				f.cfg.DNS.Servers = []string{f.Link(f.DNS.Addr, roundTrip/2).Addr.String()}
				secure := f.Link(f.Origin(&lab.Origin{Protocols: allVersions}).Addr, roundTrip/2).Addr.Port()
				plain, record := &lab.Origin{Plain: true}, ""
				switch path {
				case "own redirect": // to another port here, whose records would cost a round trip that port 443's do not
					f.cfg.NoSVCB = []string{"a.test"}
					plain.Handler = http.RedirectHandler("https://"+at("a.test", secure), http.StatusMovedPermanently)
				case "alpn=h3", "alpn=h2":
					record = fmt.Sprintf("*.a.test HTTPS 1 a.test %s port=%d", path, secure)
				}
				f.Zone("a.test A 127.0.0.1\n%s", record)
				url := "http://" + at("a.test", f.Link(f.Origin(plain).Addr, roundTrip/2).Addr.Port())
				client := &http.Client{Transport: f.client("http")}
				start := time.Now()
				resp, err := client.Get(url)
				total += time.Since(start)
				labtest.Check(b, err)
				labtest.Equal(b, "status", f.readAnswer(resp).StatusCode, 200)
			}
			b.ReportMetric(float64(total)/float64(b.N)/float64(roundTrip), "round-trips/op")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkIdleTunnel measures what an open tunnel costs the proxy, by taking away what the same connections cost
// the client and the origin, which share its process.
func BenchmarkIdleTunnel(b *testing.B) {
	const tunnels = 2000
	usage := func() (bytes, descriptors float64) {
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		entries, err := os.ReadDir("/dev/fd")
		if err != nil {
			b.Skip("descriptors cannot be counted here")
		}
		return float64(stats.HeapAlloc + stats.StackInuse), float64(len(entries))
	}
	f := newFixture(b)
	f.cfg.AccessLog, f.cfg.History = off, 1000
	f.Zone("a.test A 127.0.0.1")
	origin, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(b, err)
	defer origin.Close()
	request := fmt.Appendf(nil, "CONNECT a.test:%d HTTP/1.1\r\n\r\n", sock.AddrPort(origin.Addr()).Port())
	cost := func(address string, request []byte) (bytes, descriptors float64) {
		bytesBefore, descriptorsBefore := usage()
		for range tunnels {
			client, err := net.Dial("tcp", address)
			labtest.Check(b, err)
			defer client.Close()
			client.Write(request)
			server, err := origin.Accept()
			labtest.Check(b, err)
			defer server.Close()
			if request != nil {
				client.Read(make([]byte, 200))
			}
		}
		bytes, descriptors = usage()
		return (bytes - bytesBefore) / tunnels, (descriptors - descriptorsBefore) / tunnels
	}
	for proxy := f.addr(); b.Loop(); {
		directBytes, directDescriptors := cost(origin.Addr().String(), nil)
		bytes, descriptors := cost(proxy, request)
		labtest.Eventually(b, "the tunnels close", func() bool { return f.server.handler.Connections() == 0 })
		b.ReportMetric(bytes-directBytes, "B/tunnel")
		b.ReportMetric(descriptors-directDescriptors, "fds/tunnel")
	}
	b.ReportMetric(0, "ns/op")
}
