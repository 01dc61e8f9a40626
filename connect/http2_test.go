package connect

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"
)

func TestSilenceAfterCloseWriteEndsAnHTTP2Stream(t *testing.T) {
	for name, tt := range map[string]struct {
		pauses  []time.Duration // each before one byte
		wantEnd time.Duration
	}{
		"a client that waits":   {nil, firstPause},
		"an upload that pauses": {[]time.Duration{0, 2 * time.Second, 2 * time.Second}, 4*time.Second + uploadPause},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				body, upload := io.Pipe()
				defer upload.Close()
				conn := newHTTP2Conn(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", body), addrPair{})
				defer conn.Close()
				conn.CloseWrite()
				start := time.Now()
				go func() {
					for _, pause := range tt.pauses {
						time.Sleep(pause)
						upload.Write([]byte("x"))
					}
				}()

				got, err := io.ReadAll(conn)

				end := time.Since(start)
				if len(got) != len(tt.pauses) || !errors.Is(err, errHalfClosed) || end != tt.wantEnd {
					t.Errorf("read %d of %d bytes, then %v after %v; want %v", len(got), len(tt.pauses), err, end, tt.wantEnd)
				}
			})
		})
	}
}
