package proxy_test

// Uploads that still wait in the kernel, which only Linux lets the proxy see.

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// queuedUpload is more than an origin's socket takes unread, and less than the proxy's does.
const queuedUpload = 300_000

// stalledReader starts a server that sends reply to each request, and reads a PUT's body only once proceed is closed.
func (f *fixture) stalledReader(reply string, proceed <-chan struct{}) (url string, sizes <-chan int64) {
	read := make(chan int64, 1)
	port := f.TCP(func(conn *net.TCPConn) {
		req, err := http.ReadRequest(bufio.NewReader(conn))
		if err != nil {
			return
		}
		io.WriteString(conn, crlf(reply))
		if req.Method == http.MethodPut {
			<-proceed
			size, _ := io.Copy(io.Discard, req.Body)
			read <- size
		}
	})
	return "http://" + loopback(port) + "/", read
}

func TestNoRequestWaitsBehindAnothersUpload(t *testing.T) {
	f := newFixture(t)
	proceed := make(chan struct{})
	url, sizes := f.stalledReader(okResponse, proceed)
	uploader := f.sendRaw(crlf("PUT %s HTTP/1.1|Content-Length: %d||"), url, queuedUpload)
	uploader.sendZeros(queuedUpload)
	f.awaitLog(`"method":"PUT"`)

	f.expectGet(url, "200 ok")

	close(proceed)
	labtest.Equal(t, "size at the origin", labtest.Receive(t, "the upload ends", sizes), queuedUpload)
}

func TestUploadOutlivesAClientThatWroteItAndClosed(t *testing.T) {
	f := newFixture(t)
	proceed := make(chan struct{})
	url, sizes := f.stalledReader("", proceed)
	client := f.sendRaw(crlf("PUT %s HTTP/1.1|Content-Length: %d||"), url, queuedUpload)
	client.sendZeros(queuedUpload)
	client.Close()

	time.Sleep(1500 * time.Millisecond) // the origin's slowness, in which the proxy looks at its client three times
	close(proceed)
	labtest.Equal(t, "size at the origin", labtest.Receive(t, "the upload ends", sizes), queuedUpload)
}
