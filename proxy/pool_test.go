package proxy_test

// Connections to origins: when they are reused, and when a request is sent again.

import (
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestConnectionsArePooledAndReplaced(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.startSite(protocol, &lab.Origin{Name: "ok"})
		fetchAsNewClient := func() {
			conn := s.sendRequest("GET", "/", "Connection: close\r\n\r\n")
			labtest.Equal(t, "response", conn.readResponse().summary(), "200 ok")
			conn.expectEnd() // by when the origin's connection is back in the pool
		}

		for range 3 {
			fetchAsNewClient()
		}
		labtest.Equal(t, "connections", s.Connections(), 1)

		s.CloseConnections()
		fetchAsNewClient()
		labtest.Equal(t, "connections after the origin closed the first", s.Connections(), 2)
	})
}

func TestAnotherConnectionIsOpenedWhenOneIsFull(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		const maxStreams, requests = 2, 5
		arrived := make(chan struct{}, requests)
		respond := make(chan struct{})
		holdPosts := func(_ http.ResponseWriter, r *http.Request) {
			io.ReadAll(r.Body)
			if r.Method != http.MethodPost {
				return
			}
			arrived <- struct{}{}
			select {
			case <-respond:
			case <-r.Context().Done():
			}
		}
		s := f.startSite(protocol, &lab.Origin{MaxStreams: maxStreams, Handler: http.HandlerFunc(holdPosts)})
		f.expectGet(s.url("/"), "200")

		var clients []*rawConn
		for range requests {
			clients = append(clients, s.sendRequest("POST", "/", "Content-Length: 1\r\n\r\nx"))
			labtest.Receive(t, "the request arrives", arrived)
		}
		close(respond)
		for _, client := range clients {
			labtest.Equal(t, "status", client.readResponse().StatusCode, 200)
		}
	})
}

func TestConcurrentFirstRequestsShareOneConnection(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("h2", &lab.Origin{})
	hook, releaseRecord := labtest.Hold(t, "a.test HTTPS")
	f.DNS.SetHook(hook)

	var clients []*rawConn
	for range 20 {
		clients = append(clients, s.sendRequest("GET", "/", "\r\n"))
	}
	releaseRecord() // so that they all need a connection at once

	for _, client := range clients {
		labtest.Equal(t, "status", client.readResponse().StatusCode, 200)
	}
	labtest.Equal(t, "connections", s.Connections(), 1)
}

func TestRequestDoesNotWaitForeverOnAnothersDial(t *testing.T) {
	f := newFixture(t)
	var dials atomic.Int32
	silent := f.TCP(func(conn *net.TCPConn) {
		dials.Add(1)
		io.Copy(io.Discard, conn)
	})
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", silent)

	for range 2 {
		f.sendRaw("GET http://a.test/ HTTP/1.0\r\n\r\n")
	}
	labtest.Eventually(t, "both requests dial", func() bool { return dials.Load() == 2 })
}

func TestRequestThatFailsIsRepeatedOnceAtMost(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		var sends atomic.Int32
		s := f.serveSite(protocol, func(_ http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodDelete {
				sends.Add(1)
				panic(http.ErrAbortHandler)
			}
		})
		client := s.sendRequest("GET", "/", "\r\n")
		client.readResponse()

		got := client.exchange("DELETE %s HTTP/1.1\r\nHost: a\r\n\r\n", s.url("/"))

		labtest.Equal(t, "status", got.StatusCode, 502)
		labtest.Equal(t, "times sent", sends.Load(), 2)
	})
}

func TestPooledConnectionIsNotUsedAfterItsRecordsChange(t *testing.T) {
	f := newFixture(t)
	const uncached = "a.test 0 HTTPS %d . port=%d ipv4hint=127.0.0.1\n"
	oldPort := f.tlsOrigin("old").Port
	newPort := f.tlsOrigin("new").Port

	f.Zone(uncached, 2, oldPort)
	f.expectGet("http://a.test/", "200 old")

	f.Zone(uncached+uncached, 2, oldPort, 1, newPort)
	f.expectGet("http://a.test/", "200 new")
}

func TestPooledConnectionIsNotUsedAfterItsAddressChanges(t *testing.T) {
	f := newFixture(t)
	url := "http://" + hostPort("a.test", f.plainOrigin("old").Port)

	f.Zone("a.test 0 A 127.0.0.1")
	f.expectGet(url, "200 old")

	f.Zone("a.test 0 A 0.0.0.0") // as a filtering resolver blocks a name
	f.expectGet(url, "403")
}
