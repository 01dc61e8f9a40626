package proxy_test

import (
	"net/http"
	"testing"

	"github.com/coder/websocket"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// webSocketHandler sends a greeting, and then echoes one message.
func webSocketHandler(greeting string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		defer conn.CloseNow()
		conn.Write(r.Context(), websocket.MessageText, []byte(greeting))
		kind, message, err := conn.Read(r.Context())
		if err != nil {
			return
		}
		conn.Write(r.Context(), kind, message)
	}
}

// expectWebSocket expects a webSocketHandler with that greeting at a URL.
func (f *fixture) expectWebSocket(client http.RoundTripper, url, wantGreeting string) {
	f.T.Helper()
	ctx := f.context()
	conn, _, err := websocket.Dial(ctx, url, &websocket.DialOptions{HTTPClient: &http.Client{Transport: client}})
	labtest.Check(f.T, err)
	defer conn.CloseNow()

	_, greeting, err := conn.Read(ctx)
	labtest.Check(f.T, err)
	labtest.Equal(f.T, "greeting", string(greeting), wantGreeting)

	labtest.Check(f.T, conn.Write(ctx, websocket.MessageText, []byte("ping")))
	_, echo, err := conn.Read(ctx)
	labtest.Check(f.T, err)
	labtest.Equal(f.T, "echo", string(echo), "ping")
}

func TestWebSocketsAreOriginatedInEveryModeButOff(t *testing.T) {
	for mode, want := range map[string]string{
		"auto":      "secure",
		"redirect":  "secure",
		"originate": "secure",
		"off":       "plain",
	} {
		t.Run(mode, func(t *testing.T) {
			forEach(t, clientSchemes, func(_ *testing.T, f *fixture, scheme string) {
				f.cfg.Upgrade = mode
				plain := &lab.Origin{Handler: webSocketHandler("plain")}
				secure := &lab.Origin{Handler: webSocketHandler("secure")}
				authority := f.publishUpgrade(plain, secure)
				f.expectWebSocket(f.client(scheme), "http://"+authority, want)
			})
		})
	}
}

func TestBytesAroundAProtocolSwitchArrive(t *testing.T) {
	f := newFixture(t)
	const upgrade = "Connection: Upgrade\r\nUpgrade: chat\r\n\r\n"
	origin := f.scriptedServer("HTTP/1.1 101 Switching Protocols\r\n" + upgrade + "<%s>")

	conn := f.sendRaw("GET http://%s/ HTTP/1.1\r\nHost: a\r\n"+upgrade+"early\r\n\r\n", origin)

	labtest.Equal(t, "status", conn.readHead().StatusCode, 101)
	conn.expect("<GET / HTTP/1.1>") // which the origin sent along with its head
	conn.halfClose()
	labtest.Contains(t, conn.readToEnd(), "<early>") // its answer to what the client sent along with the request
}
