package proxy_test

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A logOutput discards the process's log. If it is armed, its next write panics.
type logOutput struct{ armed atomic.Bool }

func (o *logOutput) Write(p []byte) (int, error) {
	if o.armed.CompareAndSwap(true, false) {
		panic("in the log's output")
	}
	return len(p), nil
}

func TestPanicEndsOneConnection(t *testing.T) {
	f := newSerialFixture(t) // since the log is the whole process's
	var output logOutput
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&output, nil)))

	// The proxy panics whenever it verifies an origin's certificate.
	block, _ := pem.Decode(f.CA.PEM())
	root, err := x509.ParseCertificate(block.Bytes)
	labtest.Check(t, err)
	f.cfg.RootCAs = x509.NewCertPool()
	f.cfg.RootCAs.AddCertWithConstraint(root, func([]*x509.Certificate) error { panic("in a certificate's constraint") })
	request := fmt.Sprintf("GET https://%s/ HTTP/1.0\r\n\r\n", f.tlsOrigin("").Addr)
	bystander := f.echoTunnel("connect")

	// The dialer recovers, and fails the request.
	labtest.Equal(t, "status", f.exchange("%s", request).StatusCode, 500)

	// If the dialer panics again while it logs that, the last resort is to reset the client's connection.
	output.armed.Store(true)
	f.sendRaw("%s", request).expectReset()

	bystander.expectEcho("alive")
	f.echoTunnel("connect").expectEcho("new")
}
