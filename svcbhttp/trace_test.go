package svcbhttp_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A recorder notes the events of a trace, but for those of DNS.
type recorder struct {
	mu     sync.Mutex
	events []string
	wrote  chan struct{}
}

func (r *recorder) note(event ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.events = append(r.events, strings.TrimSpace(fmt.Sprintln(event...)))
}

func (r *recorder) trace() *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		GetConn:           func(string) { r.note("GetConn") },
		ConnectStart:      func(_, _ string) { r.note("ConnectStart") },
		ConnectDone:       func(_, _ string, err error) { r.note("ConnectDone", err) },
		TLSHandshakeStart: func() { r.note("TLSHandshakeStart") },
		TLSHandshakeDone:  func(s tls.ConnectionState, err error) { r.note("TLSHandshakeDone", s.ServerName, err) },
		GotConn: func(i httptrace.GotConnInfo) {
			r.note("GotConn", i.Reused, i.Reused && i.WasIdle, strings.HasPrefix(i.Conn.RemoteAddr().String(), "127.0.0.1:"))
		},
		WroteHeaderField: func(name string, values []string) {
			if strings.EqualFold(name, "X-Mark") {
				r.note("WroteHeaderField", name, values)
			}
		},
		WroteHeaders: func() { r.note("WroteHeaders") },
		WroteRequest: func(i httptrace.WroteRequestInfo) {
			r.note("WroteRequest", i.Err)
			r.wrote <- struct{}{}
		},
		GotFirstResponseByte: func() { r.note("GotFirstResponseByte") },
		Got1xxResponse: func(code int, header textproto.MIMEHeader) error {
			r.note("Got1xxResponse", code, header["Link"])
			return nil
		},
	}
}

// traceTwoRequests returns the events of a request on a new connection, and of one on that connection again.
func (f *fixture) traceTwoRequests(protocol string, withNetHTTP bool) []string {
	r := &recorder{wrote: make(chan struct{}, 1)}
	origin := f.serve(protocol, func(w http.ResponseWriter, req *http.Request) {
		io.Copy(io.Discard, req.Body)
		<-r.wrote // or the two directions would race
		w.Header().Set("Link", "</a>")
		w.WriteHeader(http.StatusEarlyHints)
		io.WriteString(w, "hello")
	})
	if withNetHTTP {
		f.useNetHTTP(origin.Port)
	}
	for _, body := range []io.Reader{nil, strings.NewReader("hello")} {
		req := f.request("POST", body, "X-Mark", "1")
		f.do(req.WithContext(httptrace.WithClientTrace(req.Context(), r.trace())))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.events)
}

func TestTraceSeesWhatItSeesWithNetHTTP(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		ours := f.traceTwoRequests(protocol, false)
		theirs := newSerialFixture(t).traceTwoRequests(strings.Replace(protocol, "h3", "h2", 1), true)
		if protocol == "h3" { // QUIC has connected only when its handshake is over
			theirs[2], theirs[3] = theirs[3], theirs[2]
		}
		labtest.Equal(t, "events", strings.Join(ours, "\n"), strings.Join(theirs, "\n"))
	})
}

func TestTraceSeesTheLookupAndTheIdleConnection(t *testing.T) {
	f := newFixture(t)
	f.serve("http/1.1", nil)
	r := new(recorder)
	req := f.request("GET", nil)
	f.do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
		GetConn:      func(address string) { r.note("GetConn", address) },
		DNSStart:     func(i httptrace.DNSStartInfo) { r.note("DNSStart", i.Host) },
		DNSDone:      func(i httptrace.DNSDoneInfo) { r.note("DNSDone", i.Addrs, i.Err) },
		ConnectStart: func(network, _ string) { r.note("ConnectStart", network) },
		PutIdleConn:  func(err error) { r.note("PutIdleConn", err) },
	})))
	labtest.Equal(t, "events", strings.Join(r.events, "; "),
		"GetConn site.test:443; DNSStart site.test; DNSDone [{127.0.0.1 }] <nil>; ConnectStart tcp; PutIdleConn <nil>")
}

func TestTraceCanRefuseAnInterimResponse(t *testing.T) {
	f := newFixture(t)
	f.serve("h2", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusEarlyHints) })
	trace := &httptrace.ClientTrace{Got1xxResponse: func(int, textproto.MIMEHeader) error { return errGaveUp }}
	req := f.request("GET", nil)
	_, err := f.transport.RoundTrip(req.WithContext(httptrace.WithClientTrace(req.Context(), trace)))
	labtest.Equal(t, "error", err, errGaveUp)
}
