package svcbhttp_test

// These tests run each case with http.Transport and with ours, and compare what the client and the server see.

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// sideBySide compares what run reports. net/http has no HTTP/3, so its HTTP/2 stands in for that.
func sideBySide(t *testing.T, handler http.HandlerFunc, run func(f *fixture) string) {
	forEachProtocol(t, func(t *testing.T, ours *fixture, protocol string) {
		ours.serve(protocol, handler)
		theirs := newSerialFixture(t)
		theirs.useNetHTTP(theirs.serve(strings.Replace(protocol, "h3", "h2", 1), handler).Port)
		labtest.Equal(t, "what was seen", ours.neutral(run(ours)), theirs.neutral(run(theirs)))
	})
}

// neutral takes out of a report what has to differ.
func (f *fixture) neutral(report string) string {
	_, host, _ := strings.Cut(f.url, "//")
	return strings.NewReplacer(host, "site.test", "HTTP/3.0", "HTTP/2.0", "Go-http-client/2.0", "Go-http-client/1.1").Replace(report)
}

// describeRequest answers with all that the server was sent.
func describeRequest(w http.ResponseWriter, r *http.Request) {
	content, err := io.ReadAll(r.Body)
	r.Header.Del("Alt-Used")
	r.Header.Del("Content-Length") // which quic-go's server adds or drops as it likes
	length := r.ContentLength
	if r.ProtoMajor > 1 {
		length = max(length, 0) // and it does not tell a request without a body from one without a length
	}
	fmt.Fprintf(w, "%s %s %s host=%s length=%d %v close=%v\n", r.Method, r.RequestURI, r.Proto, r.Host, length, r.TransferEncoding, r.Close)
	fmt.Fprintf(w, "%v\n%d bytes %.20q %v trailer=%v", r.Header, len(content), content, err, map[string][]string(r.Trailer))
}

func setBody(req *http.Request, method, text string, length int64) {
	req.Method, req.Body, req.ContentLength = method, spyOn(text), length
}

func TestRequestsAreSentAsByNetHTTP(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 3<<20)
	for name, adjust := range map[string]func(*http.Request){
		"no method":    func(r *http.Request) { r.Method = "" },
		"escapes":      func(r *http.Request) { r.URL, _ = r.URL.Parse("/a%2Fb//c d?x=1;y=%zz#fragment") },
		"opaque":       func(r *http.Request) { r.URL.Opaque = "/a%2fb" },
		"login":        func(r *http.Request) { r.URL.User = url.UserPassword("ann", "secret") },
		"host":         func(r *http.Request) { r.Host = "bücher.test:81" },
		"close":        func(r *http.Request) { r.Close = true },
		"own agent":    func(r *http.Request) { r.Header["User-Agent"] = []string{"one", "two"} },
		"no agent":     func(r *http.Request) { r.Header.Set("User-Agent", "") },
		"own coding":   func(r *http.Request) { r.Header.Set("Accept-Encoding", "br") },
		"range":        func(r *http.Request) { r.Header.Set("Range", "bytes=1-") },
		"fields":       func(r *http.Request) { r.Header["x-many"] = []string{"a", "", "b"} },
		"framing":      func(r *http.Request) { r.Header = http.Header{"Host": {"other.test"}, "Content-Length": {"7"}} },
		"empty POST":   func(r *http.Request) { r.Method, r.Body = "POST", http.NoBody },
		"length":       func(r *http.Request) { setBody(r, "POST", "hello", 5) },
		"no length":    func(r *http.Request) { setBody(r, "PUT", "hello", 0) },
		"large":        func(r *http.Request) { setBody(r, "POST", large, int64(len(large))) },
		"large stream": func(r *http.Request) { setBody(r, "POST", large, -1) },
		"GET's body":   func(r *http.Request) { setBody(r, "GET", "hello", 0) },
		"trailer": func(r *http.Request) {
			r.Method, r.Trailer = "POST", http.Header{"Sum": nil}
			r.Body = &spyBody{source: io.MultiReader(strings.NewReader("hello"), readerFunc(func([]byte) (int, error) {
				r.Trailer.Set("Sum", "late")
				return 0, io.EOF
			}))}
		},
	} {
		t.Run(name, func(t *testing.T) {
			sideBySide(t, describeRequest, func(f *fixture) string {
				req := f.request("GET", nil)
				adjust(req)
				before := req.Clone(req.Context())
				before.Trailer = req.Trailer
				_, seen := f.do(req)
				labtest.Equal(f.T, "the request is as it was", reflect.DeepEqual(req, before), true)
				if body, ok := req.Body.(*spyBody); ok {
					body.awaitClose(f.T)
				}
				return seen
			})
		})
	}
}

func TestBadRequestsFailAsWithNetHTTP(t *testing.T) {
	t.Parallel()
	errBody := errors.New("the disk is on fire")
	for name, adjust := range map[string]func(*http.Request, *spyBody){
		"nil URL":       func(r *http.Request, _ *spyBody) { r.URL = nil },
		"nil Header":    func(r *http.Request, _ *spyBody) { r.Header = nil },
		"scheme":        func(r *http.Request, _ *spyBody) { r.URL.Scheme = "ftp" },
		"no host":       func(r *http.Request, _ *spyBody) { r.URL.Host = "" },
		"method":        func(r *http.Request, _ *spyBody) { r.Method = "GET /" },
		"field name":    func(r *http.Request, _ *spyBody) { r.Header["A B"] = []string{"c"} },
		"field value":   func(r *http.Request, _ *spyBody) { r.Header.Set("A", "secret\r\nB: c") },
		"trailer value": func(r *http.Request, _ *spyBody) { r.Trailer = http.Header{"A": {"secret\n"}} },
		"trailer name":  func(r *http.Request, _ *spyBody) { r.Trailer = http.Header{"Content-Length": nil} },
		"query":         func(r *http.Request, _ *spyBody) { r.URL.RawQuery = "a\r\nB: c" },
		"short body":    func(r *http.Request, _ *spyBody) { r.ContentLength = 50 },
		"long body":     func(r *http.Request, _ *spyBody) { r.ContentLength = 2 },
		"failing body":  func(_ *http.Request, b *spyBody) { b.source = iotest.ErrReader(errBody) },
	} {
		t.Run(name, func(t *testing.T) {
			silent := func(_ http.ResponseWriter, r *http.Request) {
				io.Copy(io.Discard, r.Body)
				<-r.Context().Done()
				panic(http.ErrAbortHandler)
			}
			forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
				origin := f.serve(protocol, silent)
				fail := func() error {
					body := spyOn("hello")
					req := f.request("POST", body)
					adjust(req, body)
					_, err := f.client.Transport.RoundTrip(req)
					if err == nil || req.Context().Err() != nil {
						t.Fatalf("%T gave %v, want an error at once", f.client.Transport, err)
					}
					body.awaitClose(t)
					labtest.Lacks(t, err.Error(), "secret")
					return err
				}
				labtest.Equal(t, "the error is the body's", errors.Is(fail(), errBody), name == "failing body")
				if protocol == cleartext && name != "short body" { // for which net/http waits for the server
					f.useNetHTTP(origin.Port)
					fail()
				}
			})
		})
	}
}

// describeResponse reports all that the client is given.
func describeResponse(f *fixture, req *http.Request) string {
	resp, err := f.client.Transport.RoundTrip(req)
	if err != nil {
		return "RoundTrip failed"
	}
	resp.Header.Del("Date")
	announced := maps.Clone(resp.Trailer)
	content, err := io.ReadAll(resp.Body)
	resp.Body.Close()
	return fmt.Sprintf("%s %s (%v) %v\nlength=%d %v close=%v uncompressed=%v tls=%v request=%v\n%q failed=%v cut=%v trailer=%v then %v",
		resp.Proto, strings.TrimSpace(resp.Status), resp.ProtoAtLeast(1, 1), resp.Header,
		resp.ContentLength, resp.TransferEncoding, resp.Close, resp.Uncompressed, resp.TLS != nil, resp.Request == req,
		content, err != nil, resp.ProtoMajor == 1 && errors.Is(err, io.ErrUnexpectedEOF), announced, resp.Trailer)
}

func TestResponsesArriveAsWithNetHTTP(t *testing.T) {
	t.Parallel()
	sized := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "5")
		w.Header()["Set-Cookie"] = []string{"a=1", "b=2"}
		io.WriteString(w, "hello")
	}
	streamed := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "Sum")
		io.WriteString(w, "hello")
		w.(http.Flusher).Flush()
		w.Header().Set("Sum", "5")
		w.Header().Set(http.TrailerPrefix+"Unannounced", "yes")
	}
	zipped := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		w.(http.Flusher).Flush()
		zip := gzip.NewWriter(w)
		io.WriteString(zip, "hello")
		zip.Close()
	}
	for name, tt := range map[string]struct {
		handler http.HandlerFunc
		method  string
		fields  []string
	}{
		"length":         {handler: sized},
		"HEAD":           {handler: sized, method: "HEAD"},
		"trailer":        {handler: streamed},
		"gzip":           {handler: zipped},
		"gzip asked for": {handler: zipped, fields: []string{"Accept-Encoding", "gzip"}},
	} {
		t.Run(name, func(t *testing.T) {
			typed := func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", "text/plain")
				tt.handler(w, r)
			}
			sideBySide(t, typed, func(f *fixture) string {
				report := describeResponse(f, f.request(tt.method, nil, tt.fields...))
				labtest.Contains(f.T, report, "200 OK", "failed=false")
				return report
			})
		})
	}
}

func TestHTTP1ResponsesArriveAsWithNetHTTP(t *testing.T) {
	t.Parallel()
	for name, wire := range map[string]string{
		"HTTP/1.0":       "HTTP/1.0 200 Fine\r\n\r\nhello",
		"close":          "HTTP/1.1 404 Not Here\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno",
		"no reason":      "HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n",
		"no content":     "HTTP/1.1 204 No Content\r\n\r\n",
		"not modified":   "HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n",
		"interim":        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi",
		"both framings":  "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
		"cut off":        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhi",
		"cut off chunks": "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n",
		"bad gzip":       "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: 12\r\n\r\nnot any gzip",
		"empty gzip":     "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: 0\r\n\r\n",
		"other coding":   "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
		"no HTTP":        "SSH-2.0-OpenSSH\r\n",
		"nothing":        "",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			port := f.serveRaw(func(conn *net.TCPConn, _ *http.Request) { io.WriteString(conn, wire) })
			ours := describeResponse(f, f.request("GET", nil))
			f.useNetHTTP(port)
			labtest.Equal(t, "the response", ours, describeResponse(f, f.request("GET", nil)))
		})
	}
}

// Clients that sign their requests spell the target out in this way.
func TestOpaqueURLWithAHost(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.serve(protocol, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.RequestURI) })
		for path, want := range map[string]string{"/a%2fb": "bucket.test /a%2fb?x", "": "bucket.test /?x"} {
			req := f.request("GET", nil)
			req.Host, req.URL.Opaque, req.URL.RawQuery = "bucket.test", "//bucket.test"+path, "x"
			_, seen := f.do(req)
			labtest.Equal(t, "host and target", seen, want)
		}
	})
}

func TestGETWithAnEmptyBodyHasNoFraming(t *testing.T) {
	f := newFixture(t)
	origin := f.serve(cleartext, describeRequest)
	unframed := func() bool { // not at once, since on a busy machine the probe can run out of time
		_, seen := f.do(f.request("GET", spyOn("")))
		return strings.Contains(seen, "length=0 []")
	}
	labtest.Eventually(t, "ours sends no chunks", unframed)
	f.useNetHTTP(origin.Port)
	labtest.Eventually(t, "net/http sends no chunks", unframed)
}

func TestConnectionsAreReusedAsByNetHTTP(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.serve(protocol, describeRequest)
		for range 3 {
			f.do(f.request("GET", nil))
			f.do(f.request("POST", nil))
		}
		labtest.Equal(t, "connections", origin.Connections(), 1)

		labtest.Eventually(t, "uploads share a connection", func() bool {
			before := origin.Connections()
			for range 3 {
				f.do(f.request("POST", spyOn("of no known length")))
			}
			return origin.Connections() == before
		})

		last := f.request("GET", nil)
		last.Close = true
		f.do(last)
		before := origin.Connections()
		f.do(f.request("GET", nil))
		labtest.Equal(t, "new connections after Request.Close", origin.Connections()-before, 1)
	})
}
