package proxy_test

// How forwarded requests end: an upload and its answer are independent, and each end arrives as what it was.

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// largeUpload is more than the buffers between a client and an origin hold.
const largeUpload = 32 << 20

// sendZeros writes so many bytes, and ends the test if it cannot.
func (c *rawConn) sendZeros(size int) {
	c.f.T.Helper()
	_, err := c.Write(make([]byte, size))
	labtest.Check(c.f.T, err)
}

// earlyAnswerer starts a server that answers each request at once with reply, and then reports how long its body was.
func (f *fixture) earlyAnswerer(reply string) (url string, sizes <-chan int64) {
	read := make(chan int64, 4)
	port := f.TCP(func(conn *net.TCPConn) {
		reader := bufio.NewReader(conn)
		for {
			req, err := http.ReadRequest(reader)
			if err != nil {
				return
			}
			io.WriteString(conn, crlf(reply))
			size, _ := io.Copy(io.Discard, req.Body)
			read <- size
		}
	})
	return "http://" + loopback(port) + "/", read
}

func TestUploadGoesOnAfterItsAnswer(t *testing.T) {
	replies := []string{"200 OK|Content-Length: 0", "401 Who|Content-Length: 0", "200 OK|Connection: close|Content-Length: 0"}
	forEach(t, replies, func(t *testing.T, f *fixture, reply string) {
		url, sizes := f.earlyAnswerer("HTTP/1.1 " + reply + "||")
		client := f.dial(f.addr())
		for range 2 {
			got := client.exchange(crlf("PUT %s HTTP/1.1|Content-Length: 200000||"), url)
			labtest.Equal(t, "the client is told to stop", got.Close, false)
			client.sendZeros(200000)
			labtest.Equal(t, "size at the origin", labtest.Receive(t, "the upload ends", sizes), 200000)
		}
	})
}

func TestUploadReachesAnOriginThatRefusesItAndReadsOn(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		sizes := make(chan int64, 1)
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			http.NewResponseController(w).EnableFullDuplex()
			if r.ProtoMajor == 1 {
				w.Header().Set("Connection", "close")
			}
			w.Header().Set("Content-Length", "0")
			w.WriteHeader(http.StatusNotModified) // which is complete with its head, in every version
			flushResponse(w)
			size, _ := io.Copy(io.Discard, r.Body)
			sizes <- size
		})
		client := s.sendRequest("POST", "/", "Content-Length: 200000\r\n\r\n")
		labtest.Equal(t, "status", client.readResponse().StatusCode, http.StatusNotModified)
		client.sendZeros(200000)
		labtest.Equal(t, "size at the origin", labtest.Receive(t, "the upload ends", sizes), 200000)
	})
}

func TestHTTP3OriginCanReadAnUploadAfterItsConnectionIsGivenUp(t *testing.T) {
	f := newFixture(t)
	givenUp, bodies := make(chan struct{}), make(chan string, 1)
	s := f.serveSite("h3", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/late" {
			return
		}
		w.WriteHeader(http.StatusNoContent)
		flushResponse(w)
		<-givenUp
		time.Sleep(time.Second) // for a close that must not come, and would within a few round trips
		body, _ := io.ReadAll(r.Body)
		bodies <- string(body)
	})
	client := s.sendRequest("POST", "/late", crlf("Content-Length: 4||body"))
	labtest.Equal(t, "status", client.readResponse().StatusCode, http.StatusNoContent)
	f.awaitLog(`"outcome":"ok"`)
	for range 3 { // each takes a new connection, and closes the oldest idle one
		other := s.sendRequest("POST", "/", crlf("Transfer-Encoding: chunked||"))
		other.readResponse()
		other.send("0\r\n\r\n")
		other.exchange(crlf("GET %s HTTP/1.1||"), s.url("/"))
	}
	close(givenUp)
	labtest.Equal(t, "body at the origin", labtest.Receive(t, "the origin reads", bodies), "body")
}

func TestHTTP2ClientsUploadGoesOnAfterItsAnswer(t *testing.T) {
	f := newFixture(t).withTLS()
	url, sizes := f.earlyAnswerer("HTTP/1.1 200 OK|Content-Length: 0||")
	body, upload := io.Pipe()
	req := f.newRequest("PUT", url, body)
	req.ContentLength = 200000

	resp, err := f.http2Client().RoundTrip(req)
	labtest.Check(t, err)
	defer resp.Body.Close()
	upload.Write(make([]byte, req.ContentLength))
	upload.Close()

	labtest.Equal(t, "size at the origin", labtest.Receive(t, "the upload ends", sizes), req.ContentLength)
}

func TestClientThatWritesBeforeItReadsGetsTheOriginsAnswer(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusRequestEntityTooLarge} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
				s := f.serveSite(protocol, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "unread", status) })
				client := s.sendRequest("POST", "/", fmt.Sprintf("Content-Length: %d\r\n\r\n", largeUpload))
				client.sendZeros(largeUpload)
				labtest.Equal(t, "response", client.readResponse().summary(), fmt.Sprint(status, " unread"))
			})
		})
	}
}

func TestClientThatWritesBeforeItReadsGetsARefusal(t *testing.T) {
	for want, field := range map[int]string{
		http.StatusProxyAuthRequired:           "X: 1",
		http.StatusRequestHeaderFieldsTooLarge: "X: " + strings.Repeat("x", 100<<10),
	} {
		t.Run(fmt.Sprint(want), func(t *testing.T) {
			f := newFixture(t).withUsers()
			client := f.sendRaw(crlf("POST http://a.test/ HTTP/1.1|%s|Content-Length: %d||"), field, largeUpload)
			client.sendZeros(largeUpload)
			labtest.Equal(t, "status", client.readResponse().StatusCode, want)
		})
	}
}

func TestNextRequestIsNeverTakenForABodyThatWasNotSent(t *testing.T) {
	f := newFixture(t)
	url, _ := f.earlyAnswerer("HTTP/1.1 403 No|Content-Length: 0||")
	got := f.exchange(crlf("PUT %s HTTP/1.1|Expect: 100-continue|Content-Length: 100||"), url)
	labtest.Equal(t, "the connection closes", got.Close, true)
}

func TestHalfCloseReachesAnOriginThatWaitsForIt(t *testing.T) {
	forEach(t, []string{"plain", "TLS"}, func(t *testing.T, f *fixture, listener string) {
		port := f.withTLS().TCP(func(conn *net.TCPConn) {
			if _, err := io.Copy(io.Discard, conn); err == nil {
				io.WriteString(conn, crlf("HTTP/1.1 200 OK|Content-Length: 4||late"))
			}
		})
		client := f.dial(f.addr())
		if listener == "TLS" {
			client = f.dial(f.tlsAddr()).startTLS("proxy.test")
		}
		client.send(crlf("GET http://%s/ HTTP/1.1||"), loopback(port))
		client.halfClose()

		labtest.Equal(t, "response", client.readResponse().summary(), "200 late")
		f.awaitLog(`"outcome":"ok"`)
	})
}

func TestHalfClosedClientGetsTheRestOfAResponse(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		proceed := make(chan struct{})
		s := f.serveSite(protocol, func(w http.ResponseWriter, _ *http.Request) {
			flushResponse(w)
			<-proceed
			io.WriteString(w, "rest")
		})
		client := s.sendRequest("GET", "/", "\r\n")
		resp := client.readHead()
		client.halfClose()
		client.reader.Peek(1) // the byte by which the proxy finds out that the client is still there
		close(proceed)

		labtest.Equal(t, "response", f.readBody(resp).summary(), "200 rest")
	})
}

func TestRequestEndsWhenItsClientLeavesBeforeAResponse(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		arrived := make(chan struct{})
		s := f.serveSite(protocol, func(_ http.ResponseWriter, r *http.Request) {
			close(arrived)
			<-r.Context().Done()
		})
		client := s.sendRequest("GET", "/", crlf("|||")) // stray lines are no further request
		labtest.Receive(t, "the request arrives", arrived)
		client.Close()
		f.awaitLog(`"outcome":"client_gone"`)
	})
}

func TestOriginsEndArrivesAsWhatItWas(t *testing.T) {
	forEach(t, []string{"close", "reset"}, func(_ *testing.T, f *fixture, end string) {
		seen := make(chan struct{})
		port := f.TCP(func(conn *net.TCPConn) {
			readRawHead(bufio.NewReader(conn))
			io.WriteString(conn, crlf("HTTP/1.1 200 OK|Content-Length: 9||part"))
			<-seen
			if end == "reset" {
				conn.SetLinger(0)
			}
		})
		client := f.sendRaw(crlf("GET http://%s/ HTTP/1.1||"), loopback(port))
		readRawHead(client.reader)
		client.expect("part")
		close(seen)

		if end == "reset" {
			client.expectReset()
		} else {
			client.expectEnd()
		}
		f.awaitLog(`"outcome":"terminated"`, "cut off by the origin")
	})
}

func TestClientsEndArrivesAsWhatItWas(t *testing.T) {
	forEach(t, []string{"close", "reset"}, func(t *testing.T, f *fixture, end string) {
		arrived, ended := make(chan struct{}), make(chan error, 1)
		port := f.TCP(func(conn *net.TCPConn) {
			reader := bufio.NewReader(conn)
			readRawHead(reader)
			close(arrived)
			_, err := io.Copy(io.Discard, reader)
			ended <- err
		})
		client := f.sendRaw(crlf("PUT http://%s/ HTTP/1.1|Content-Length: 9||part"), loopback(port))
		labtest.Receive(t, "the request arrives", arrived)
		if end == "reset" {
			client.Conn.(*net.TCPConn).SetLinger(0)
		}
		client.Close()

		err := labtest.Receive(t, "the origin sees an end", ended)
		labtest.Equal(t, "the origin saw a reset", err != nil, end == "reset")
	})
}

func TestSignsOfLifeKeepARequestFromIdling(t *testing.T) {
	t.Parallel()
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := newSerialFixture(t)
		f.cfg.IdleTimeout = timeout
		s := f.serveSite("plain", func(w http.ResponseWriter, _ *http.Request) {
			for range 20 {
				time.Sleep(timeout / 5)
				w.WriteHeader(http.StatusProcessing)
			}
		})
		return s.sendRequest("GET", "/", "\r\n").checkFinalStatus(http.StatusOK)
	})
}

func (c *rawConn) checkFinalStatus(want int) error {
	for {
		resp, err := http.ReadResponse(c.reader, nil)
		switch {
		case err != nil:
			return err
		case resp.StatusCode == want:
			return nil
		case resp.StatusCode >= http.StatusOK:
			return errors.New("got " + resp.Status)
		}
	}
}

func TestSlowReaderOfAResponseIsNotIdle(t *testing.T) {
	t.Parallel()
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := newSerialFixture(t)
		f.cfg.IdleTimeout = timeout
		cutOff := make(chan struct{})
		s := f.startSite("plain", &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			new(flood).writeTo(w)
			close(cutOff)
		})})
		client := s.sendRequest("GET", "/", "\r\n")
		defer client.Close()
		for range 30 {
			time.Sleep(timeout / 5)
			if _, err := io.CopyN(io.Discard, client, 48<<10); err != nil {
				return err
			}
		}
		select {
		case <-cutOff:
			return errors.New("the origin was cut off")
		default:
			return nil
		}
	})
}
