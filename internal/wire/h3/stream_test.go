package h3

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestRequestHead(t *testing.T) {
	c, p := script(t, nil)
	req := get("//a//b/%2F|c?x=1;y=%zz")
	req.Method, req.Header = "GET_0RTT", header("Zed", "1", "Connection", "close", "Accept", "*/*", "zed", "2")
	_, far := p.exchange(c, req)
	r := bufio.NewReader(far)
	want := header(":method", "GET_0RTT", ":scheme", "https", ":authority", "shop.test", ":path", req.Target,
		"zed", "1", "accept", "*/*", "zed", "2")
	if got := readFields(t, r); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if _, err := r.ReadByte(); err != io.EOF {
		t.Errorf("after the head: %v", err)
	}
}

func TestSloppyResponse(t *testing.T) {
	c, p := script(t, nil)
	s, far := p.exchange(c, get("/"))
	extension := frame(0x21, "grease")
	long := strings.Repeat("~", 2*readAhead)
	go finish(far, extension+strings.Repeat(fields(":status", "102"), 1000)+ok("z", "a\r\nb", "connection", "close", "Upper", long)+
		data("")+data("h")+extension+data("i")+fields("sum", "1", "host", "no")+extension)
	resp := wantContent(t, s, "hi")
	if !slices.Equal(resp.Header, header("z", "a  b", "Upper", long)) || !slices.Equal(resp.Body.Trailer(), header("sum", "1")) {
		t.Errorf("got %.20q and %q", resp.Header, resp.Body.Trailer())
	}
}

// awaitEnd returns once the whole response is out of quic-go's hands.
func awaitEnd(s *Stream) {
	for saved := false; !saved; runtime.Gosched() {
		s.source.mu.Lock()
		saved = s.source.err != nil
		s.source.mu.Unlock()
	}
}

func TestHeadThatEndsTheStream(t *testing.T) {
	c, p := script(t, nil)
	plain, far := p.exchange(c, get("/"))
	finish(far, ok())
	awaitEnd(plain)
	call, far := p.exchange(c, get("/"))
	io.WriteString(far, ok("grpc-status", "0"))
	call.quic.Peek(make([]byte, 1))
	go far.Close()
	for _, s := range []*Stream{plain, call} {
		if resp := wantContent(t, s, ""); resp.Body != nil || resp.Length != 0 {
			t.Errorf("%q has a body, or length %d", resp.Header, resp.Length)
		}
	}
}

func TestWholeResponseOutlastsTheConnection(t *testing.T) {
	c, p := script(t, nil)
	s, far := p.exchange(c, get("/"))
	content := string(noise(1, 200<<10))
	finish(far, ok()+data(content))
	awaitEnd(s)
	p.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "")
	<-c.quic.Context().Done()
	wantContent(t, s, content)
}

func TestBadResponseFailsOnlyItsStream(t *testing.T) {
	c, p := script(t, nil)
	malformed := []error{message.ErrMalformed}
	for _, test := range []struct {
		sent, content, cause string
		kinds                []error
	}{
		{fields(":status", "42"), "", `"42"`, malformed},
		{fields(":status", "101"), "", "101", malformed},
		{ok("content-length", "1, 2"), "", "conflicting", malformed},
		{ok("huge", strings.Repeat("x", 100<<10)), "", "more than 32768", malformed},
		{fields(slices.Repeat([]string{":status", "200"}, 5000)...), "", "more than 32768", malformed},
		{frame(frameHeaders, "\x01\x00"), "", "QPACK", malformed},
		{data("ab"), "", "before the final head", malformed},
		{ok() + data("ab") + frame(frameSettings, ""), "ab", "in the content", malformed},
		{ok() + data("ab") + fields("a", "b") + data("c"), "ab", "after the trailer", malformed},
		{ok("content-length", "2") + data("abc"), "ab", "more content", malformed},
		{ok("content-length", "3") + data("ab"), "ab", "after 2 of the 3", malformed},
		{"", "", "early", nil},
		{ok() + data("abc")[:4], "ab", "early", nil},
		{ok() + data("ab") + "\x00", "ab", "early", nil},
	} {
		s, far := p.exchange(c, get("/"))
		go finish(far, test.sent)
		_, content, err := receive(s)
		wantError(t, err, test.cause, test.kinds...)
		if string(content) != test.content {
			t.Errorf("got %q before %v", content, err)
		}
	}
	s, far := p.exchange(c, get("/"))
	finish(far, ok()+data("fine"))
	wantContent(t, s, "fine")
	s.Close()
	wantIdle(t, c)
}

func TestResets(t *testing.T) {
	c, p := script(t, nil)
	for code, kinds := range map[http3.ErrCode][]error{
		http3.ErrCodeRequestRejected: {message.ErrNotProcessed},
		http3.ErrCodeVersionFallback: {message.ErrHTTP1Required},
		http3.ErrCodeInternalError:   nil,
	} {
		early, far := p.exchange(c, get("/"))
		far.CancelWrite(quic.StreamErrorCode(code))
		wantFailure(t, early, code.String(), kinds...)

		late, far := p.exchange(c, get("/"))
		io.WriteString(far, ok()+data("some"))
		resp, err := late.ReadResponse()
		if err != nil {
			t.Fatal(err)
		}
		far.CancelWrite(quic.StreamErrorCode(code))
		_, err = io.ReadAll(resp.Body)
		wantError(t, err, code.String())
	}
}

func TestReady(t *testing.T) {
	c, p := script(t, nil)
	s, far := p.exchange(c, get("/"))
	io.WriteString(far, ok()+data("ab")+data("c")+data("d")[:2])
	resp, err := s.ReadResponse()
	if err != nil {
		t.Fatal(err)
	}
	for range 3 {
		if !resp.Body.Ready() {
			t.Fatal("not ready with data")
		}
		resp.Body.Read(make([]byte, 1))
	}
	if resp.Body.Ready() {
		t.Error("ready without data")
	}
}

func TestUploadOutlastsResponse(t *testing.T) {
	c, p := script(t, nil)
	req := post(2<<20, bytes.NewReader(make([]byte, 2<<20)))
	s, far := p.exchange(c, req)
	finish(far, ok()+data("early"))
	wantContent(t, s, "early")
	go func() {
		s.SendBody(req.Body)
		s.Close()
	}()
	if n, err := io.Copy(io.Discard, far); n < req.Length || err != nil {
		t.Errorf("the origin got %d bytes: %v", n, err)
	}
}

func TestUploadStoppedAfterResponse(t *testing.T) {
	c, p := script(t, nil)
	req := post(2<<20, bytes.NewReader(make([]byte, 2<<20)))
	s, far := p.exchange(c, req)
	sent := send(s, req)
	far.CancelRead(quic.StreamErrorCode(http3.ErrCodeNoError))
	if err := <-sent; !message.IsWriteError(err) {
		t.Errorf("the upload ended with %v", err)
	}
	finish(far, ok()+data("enough"))
	wantContent(t, s, "enough")
}

func TestBodyFails(t *testing.T) {
	c, p := script(t, nil)
	left := errors.New("the client left")
	req := post(5, iotest.ErrReader(left))
	s, far := p.exchange(c, req)
	if err := s.SendBody(req.Body); !errors.Is(err, left) || message.IsWriteError(err) {
		t.Errorf("got %v", err)
	}
	if _, err := io.ReadAll(far); err == nil {
		t.Error("the origin saw a clean end")
	}
	wantFailure(t, s, "left")
	wantIdle(t, c)
}

func FuzzResponse(f *testing.F) {
	f.Add(fields(":status", "103") + ok("content-length", "2", "a", "b") + data("hi") + frame(0x21, "x") + fields("sum", "1"))
	f.Add(ok("grpc-status", "5"))
	f.Fuzz(func(t *testing.T, input string) {
		s := &Stream{c: &Conn{cfg: testConfig}, method: "GET", frames: bufio.NewReaderSize(strings.NewReader(input), 32)}
		resp, err := s.readHead()
		for err == nil && resp.Status < 200 {
			resp, err = s.readHead()
		}
		if err != nil {
			return
		}
		var size int64
		for buf := make([]byte, 7); err == nil && resp.Body != nil; {
			var n int
			n, err = s.readContent(buf)
			size += int64(n)
		}
		if resp.Status > 999 || resp.Length != message.Unknown && size > resp.Length {
			t.Errorf("status %d, %d bytes for a length of %d", resp.Status, size, resp.Length)
		}
		for _, f := range append(resp.Header, s.trailer...) {
			if f.Name == "" || strings.ContainsAny(f.Name, ": \r\n\x00") || strings.ContainsAny(f.Value, "\r\n\x00") {
				t.Errorf("field %q", f)
			}
		}
	})
}
