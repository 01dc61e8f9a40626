package proxy_test

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// startShutdown calls Shutdown in the background, and returns a channel for its result.
func (f *fixture) startShutdown(ctx context.Context) <-chan error {
	server := f.start()
	result := make(chan error, 1)
	go func() { result <- server.Shutdown(ctx) }()
	return result
}

func TestShutdownDrains(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		tunnel := f.withAdmin().echoTunnel(door)
		idle := f.dial(f.addr())
		idle.exchange("GET %s HTTP/1.1\r\nHost: a\r\n\r\n", f.plainURL(""))

		result := f.startShutdown(t.Context())

		idle.expectEnd()
		f.expectAdminStatus(503, "GET", "/readyz")
		f.expectAdminStatus(200, "GET", "/healthz")
		tunnel.send("still")
		tunnel.halfClose()
		labtest.Equal(t, "the echo", tunnel.readToEnd(), "still")
		labtest.Check(t, labtest.Receive(t, "Shutdown returns", result))
	})
}

func TestShutdownAcceptsDuringTheDrainDelayAndCutsWhenItsContextEnds(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.withAdmin()
		f.cfg.DrainDelay = forever
		ctx, cancel := context.WithCancel(t.Context())
		result := f.startShutdown(ctx)
		labtest.Eventually(t, "/readyz fails", func() bool {
			return f.admin("GET", "/readyz").StatusCode == http.StatusServiceUnavailable
		})

		f.echoTunnel(door).expectEcho("x")
		got := f.expectGet(f.plainURL(""), "200")
		labtest.Equal(t, "the response has Connection: close", got.Close, true)

		cancel()
		err := labtest.Receive(t, "Shutdown returns", result)
		if !errors.Is(err, context.Canceled) {
			t.Errorf("Shutdown returned %v, though it cut connections", err)
		}
		f.awaitLog(`"sent":1,"received":1`)
	})
}
