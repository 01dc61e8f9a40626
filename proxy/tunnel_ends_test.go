package proxy_test

// How a tunnel ends: what each side sees, and what the log says.

import (
	"crypto/tls"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestClientHalfCloseIsNoDeparture(t *testing.T) {
	forEachWay(t, allWays, func(t *testing.T, f *fixture, tunnel ends) {
		tunnel.client.send("question")
		tunnel.client.halfClose()
		labtest.Equal(t, "at the server", tunnel.server.readToEnd(), "question")
		tunnel.server.send("answer")
		tunnel.server.Close()
		labtest.Equal(t, "at the client", tunnel.client.readToEnd(), "answer")
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

func TestServerHalfCloseIsNoDeparture(t *testing.T) {
	forEachWay(t, append([]string{"connect-h3"}, tcpWays...), func(t *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.server.halfClose()
		tunnel.client.expectEnd()
		tunnel.client.send("upload")
		tunnel.client.halfClose()
		labtest.Equal(t, "at the server", tunnel.server.readToEnd(), "upload")
		f.awaitLog(`"ended_by":"server","outcome":"ok"`)
	})
}

func TestUploadOverHTTP2OutlastsTheServersHalfClose(t *testing.T) {
	forEachWay(t, []string{"connect-h2"}, func(t *testing.T, _ *fixture, tunnel ends) {
		const size = 32 << 20 // more than all buffers, so it is still going when the server half-closes
		go func() {
			io.Copy(tunnel.client, strings.NewReader(strings.Repeat("x", size)))
			tunnel.client.CloseWrite()
		}()
		tunnel.server.expect("x")
		tunnel.server.halfClose()

		count, err := countToEnd(tunnel.server)
		labtest.Check(t, err)
		labtest.Equal(t, "bytes", count, size-1)
		tunnel.client.expectEnd()
	})
}

func TestServerIsResetIfHTTP2CannotStayHalfClosed(t *testing.T) {
	forEachWay(t, []string{"connect-h2"}, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.server.halfClose()
		tunnel.client.expectEnd()
		tunnel.server.expectReset()
		f.awaitLog(`"ended_by":"server","outcome":"ok"`)
	})
}

func TestServerResetArrivesAsAReset(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.resetServer()
		tunnel.client.expectReset()
		f.awaitLog(`"ended_by":"server","outcome":"terminated"`)
	})
}

func TestResetBeforeTheFirstByteArrivesAsAReset(t *testing.T) {
	forEachWay(t, []string{"steered", "portable steered"}, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.resetServer()
		tunnel.client.expectReset()
		f.awaitLog(`"outcome":"terminated"`)
	})
}

func TestResetInPlaceOfAnAnswerIsAFailure(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.client.send("question")
		tunnel.client.halfClose()
		tunnel.server.readToEnd()
		tunnel.resetServer()
		tunnel.client.expectReset()
		f.awaitLog(`"ended_by":"server","outcome":"terminated"`)
	})
}

// curl and git close with the server's close_notify unread, which resets the connection.
func TestClientResetAfterTheAnswerIsNoFailure(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.server.send("goodbye")
		tunnel.resetClient()
		tunnel.server.expectReset()
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

// In a dialogue, TCP delays its acknowledgements, so the reset comes in place of the last one.
func TestClientResetRightAfterALongAnswerIsNoFailure(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		answer := strings.Repeat("x", 2000)
		for range 20 {
			tunnel.client.send("question")
			tunnel.server.expect("question")
			tunnel.server.send("%s", answer)
			tunnel.client.expect(answer)
		}
		tunnel.resetClient()
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

func TestServerResetAfterTheClientHasFinishedIsNoFailure(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		tunnel.client.halfClose()
		tunnel.server.expectEnd()
		tunnel.resetServer()
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

func TestServerResetAfterTheClientHasClosedAnUnusedTunnelIsNoFailure(t *testing.T) {
	forEachWay(t, []string{"connect", "portable connect", "steered"}, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.client.Close()
		tunnel.server.expectEnd()
		tunnel.resetServer()
		f.awaitLog(`"ended_by":"client","outcome":"ok"`)
	})
}

// nginx does this when the client's close_notify arrives just before it closes.
func TestServerResetAfterATLSGoodbyeIsNoFailure(t *testing.T) {
	alert := "\x17\x03\x03\x00\x13" + strings.Repeat("x", 0x13)
	cbcAlert := "\x15\x03\x03\x00\x34" + strings.Repeat("x", 0x34)
	for name, tt := range map[string]struct{ up, down, outcome string }{
		"the client's":   {alert, "answer", "ok"},
		"the server's":   {"question", "answer" + alert, "ok"},
		"with AES-CBC":   {"question", "answer" + cbcAlert, "ok"},
		"not at the end": {alert + "question", alert + "answer", "terminated"},
	} {
		t.Run(name, func(t *testing.T) {
			forEachWay(t, []string{"connect", "portable connect"}, func(_ *testing.T, f *fixture, tunnel ends) {
				tunnel.server.send("%s", tt.down)
				tunnel.client.expect(tt.down)
				tunnel.client.send("%s", tt.up)
				tunnel.server.expect(tt.up)
				tunnel.resetServer()
				tunnel.client.expectReset()
				f.awaitLog(`"ended_by":"server","outcome":"` + tt.outcome)
			})
		})
	}
}

func TestAbandonedDownloadIsTheClientsDoing(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		var download flood
		go download.writeTo(tunnel.server)
		f.awaitStall(&download)
		tunnel.resetClient()
		f.awaitLog(`"ended_by":"client","outcome":"client_gone"`)
	})
}

func TestAdminPortShowsWhoEndedATunnelAndWhetherItFailed(t *testing.T) {
	for _, tt := range []struct {
		end           func(*fixture, ends)
		side, outcome string
		failed        string
	}{
		{func(_ *fixture, e ends) { e.resetClient() }, "client", "ok", "false"},
		{func(_ *fixture, e ends) { e.resetServer() }, "server", "terminated", "true"},
		{func(f *fixture, e ends) {
			var download flood
			go download.writeTo(e.server)
			f.awaitStall(&download)
			e.resetClient()
		}, "client", "client_gone", "false"},
	} {
		t.Run(tt.outcome, func(t *testing.T) {
			f := newFixture(t).withAdmin()
			tunnel, err := f.openEnds("connect")
			labtest.Check(t, err)
			tunnel.converse()

			tt.end(f, tunnel)

			f.awaitMetrics(`svcbproxy_ended_by_total{outcome="` + tt.outcome + `",side="` + tt.side + `"} 1`)
			row := `"ended_by":"` + tt.side + `","failed":` + tt.failed + `,"outcome":"` + tt.outcome
			labtest.Contains(t, f.admin("GET", "/api/connections").body, row)
		})
	}
}

// Browsers open tunnels ahead of need, and many are never used.
func TestUnusedTunnelIsNoFailure(t *testing.T) {
	forEachDoor(t, []string{"connect", "steered"}, func(t *testing.T, f *fixture, way string) {
		f.withAdmin().cfg.IdleTimeout = 50 * time.Millisecond
		_, err := f.openEnds(way)
		labtest.Check(t, err)

		f.awaitLog(`"ended_by":"proxy","outcome":"idle"`)
		labtest.Contains(t, f.admin("GET", "/api/connections").body, `"failed":false`)
	})
}

func TestClientThatResetsBeforeItsFirstByteIsNamed(t *testing.T) {
	forEachWay(t, []string{"steered", "portable steered"}, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.resetClient()
		f.awaitLog(`"ended_by":"client","outcome":"client_gone"`)
	})
}

func TestShutdownIsNotBlamedOnTheClient(t *testing.T) {
	forEachWay(t, allWays, func(_ *testing.T, f *fixture, tunnel ends) {
		tunnel.converse()
		f.server.Close()
		tunnel.server.expectReset()
		f.awaitLog(`"ended_by":"proxy","outcome":"shutdown"`)
	})
}

func TestClientThatLeavesDuringTheSOCKSHandshakeIsNamed(t *testing.T) {
	f := newFixture(t)
	conn := f.sendRaw(socksGreeting + socksConnect)
	conn.expect(socksNoAuth)
	conn.Close()
	f.awaitLog(`"outcome":"client_gone"`)
}

func TestInterceptedTunnelEndsCleanly(t *testing.T) {
	forEachDoor(t, connectDoors, func(t *testing.T, f *fixture, door string) {
		origin := f.Origin(&lab.Origin{Name: "hello", Protocols: []string{"h2"}})
		f.Zone("a.test A 127.0.0.1")
		config := f.withInterception().interceptedClient("HTTP/1.1").TLSClientConfig
		config.ServerName = "a.test"
		tunnel := f.tunnel(door, hostPort("a.test", origin.Port))
		inner := f.newRawConn(tls.Client(tunnel, config))

		got := inner.exchange("GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n")
		labtest.Equal(t, "status", got.StatusCode, 200)
		inner.expectEnd()
		tunnel.expectEnd()
	})
}
