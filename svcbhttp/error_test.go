package svcbhttp_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbhttp"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func has[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func failedToDial(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

func TestErrorsCanBeExamined(t *testing.T) {
	t.Parallel()
	local := func(scheme string, port uint16) string { return fmt.Sprintf("%s://127.0.0.1:%d", scheme, port) }
	for name, tt := range map[string]struct {
		url    func(*fixture) string
		reason string
		holds  func(error) bool
	}{
		"unknown host": {
			func(*fixture) string { return "https://missing.test" },
			"no_such_host",
			func(err error) bool {
				lookup, ok := errors.AsType[*net.DNSError](err)
				return ok && lookup.IsNotFound && lookup.Name == "missing.test" && errors.Is(err, svcbresolve.ErrNotFound)
			},
		},
		"broken DNS": {
			func(f *fixture) string {
				f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
				return "https://site.test"
			},
			"dns_failed",
			func(err error) bool {
				lookup, ok := errors.AsType[*net.DNSError](err)
				return ok && !lookup.IsNotFound && errors.Is(err, svcbresolve.ErrLookupFailed)
			},
		},
		"closed port": {
			func(f *fixture) string { return local("http", f.ClosedPort()) },
			"refused",
			func(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) && failedToDial(err) },
		},
		"silent port": {
			func(f *fixture) string {
				f.transport.ConnectTimeout = 50 * time.Millisecond
				return local("https", f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) }))
			},
			"timeout",
			func(err error) bool { return errors.Is(err, context.DeadlineExceeded) && failedToDial(err) },
		},
		"system's roots": {
			func(f *fixture) string {
				f.transport.TLSClientConfig = nil
				return local("https", f.Origin(new(lab.Origin)).Port)
			},
			"certificate",
			has[*tls.CertificateVerificationError],
		},
		"wrong name over QUIC": {
			func(f *fixture) string {
				o := f.Origin(&lab.Origin{Protocols: []string{"h3"}, Hosts: []string{"other.test"}})
				f.Zone("edge.test A 127.0.0.1\nsite.test HTTPS 1 edge.test alpn=h3 no-default-alpn port=%d", o.Port)
				return "https://site.test"
			},
			"certificate",
			has[x509.HostnameError],
		},
		"no TLS": {
			func(f *fixture) string { return local("https", f.Origin(&lab.Origin{Plain: true}).Port) },
			"tls",
			func(err error) bool { return errors.Is(err, http.ErrSchemeMismatch) },
		},
		"no answer": {
			func(f *fixture) string { return local("http", f.serveRaw(func(*net.TCPConn, *http.Request) {})) },
			"terminated",
			func(err error) bool { return errors.Is(err, io.EOF) && !failedToDial(err) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			url := tt.url(f)
			err := f.getError(url)
			failure, ok := errors.AsType[*svcbhttp.Error](err)
			if !ok || !tt.holds(err) {
				t.Fatalf("the error does not show its cause: %v", err)
			}
			labtest.Equal(t, "reason", failure.Reason, tt.reason)
			labtest.Equal(t, "origin", failure.Origin.String(), url)
			asNet, _ := errors.AsType[net.Error](err)
			labtest.Equal(t, "time-out", asNet.Timeout(), tt.reason == "timeout")
		})
	}
}

func TestRequestsThatCannotBeSent(t *testing.T) {
	f := newFixture(t)
	origin := f.serve(cleartext, nil)
	for want, adjust := range map[string]func(*http.Request){
		"invalid Host header": func(r *http.Request) { r.Host = "a\r\nB: c" },
		"with nil Body":       func(r *http.Request) { r.ContentLength = 1 },
		"CONNECT":             func(r *http.Request) { r.Method = "CONNECT" },
	} {
		req := f.request("GET", nil)
		adjust(req)
		_, err := f.transport.RoundTrip(req)
		labtest.ErrorContains(t, err, want)
	}
	labtest.Equal(t, "connections", origin.Connections(), 0)
}
