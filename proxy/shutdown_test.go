package proxy_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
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

func TestADrainingServerGivesItsPortsToTheNext(t *testing.T) {
	forEach(t, []string{"0s", "1h"}, func(t *testing.T, f *fixture, drainDelay string) {
		f.withTLS().withAdmin()
		f.cfg.DrainDelay, _ = time.ParseDuration(drainDelay)
		overTCP, overQUIC := f.echoTunnel("connect"), f.echoTunnel("connect-h3")
		f.cfg.Listen, f.cfg.ListenTLS, f.cfg.Admin = []string{f.addr()}, []string{f.tlsAddr()}, f.adminAddr()
		f.startShutdown(t.Context())
		labtest.Eventually(t, "/readyz fails", func() bool {
			return f.admin("GET", "/readyz").StatusCode == http.StatusServiceUnavailable
		})
		overQUIC.expectEcho("until its port is wanted")

		f.server = nil
		f.expectAdminStatus(200, "GET", "/readyz")
		for _, door := range allDoors {
			f.echoTunnel(door).expectEcho("new")
		}
		overTCP.expectEcho("still")
		expectCutOff(t, "the tunnel over the old UDP socket", overQUIC)
	})
}

func TestAPortThatIsTakenNamesItsFlag(t *testing.T) {
	forEach(t, []string{"--listen", "--listen-tls", "--admin", "--http3"}, func(t *testing.T, f *fixture, flag string) {
		taken := loopback(f.withTLS().echoServer())
		switch flag {
		case "--listen":
			f.cfg.Listen = []string{taken}
		case "--listen-tls":
			f.cfg.ListenTLS = []string{taken}
		case "--admin":
			f.cfg.Admin, f.cfg.HTTP3 = taken, false
		case "--http3":
			taken = takeOnlyUDPPort(t)
			f.cfg.ListenTLS = []string{taken}
		}
		_, err := proxy.Start(f.cfg)
		labtest.ErrorContains(t, err, taken, flag+" ")
	})
}

// takeOnlyUDPPort returns an address whose port is taken for UDP, and free for TCP.
func takeOnlyUDPPort(t *testing.T) (address string) {
	labtest.Eventually(t, "a port that is free for both", func() bool {
		socket, err := net.ListenPacket("udp", anyPort)
		labtest.Check(t, err)
		t.Cleanup(func() { socket.Close() })
		address = socket.LocalAddr().String()
		probe, err := net.Listen("tcp", address)
		return err == nil && probe.Close() == nil
	})
	return address
}
