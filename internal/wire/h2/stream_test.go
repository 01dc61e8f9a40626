package h2

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestRequestHead(t *testing.T) {
	c, p := script(t)
	req := get("//a//b/%2F|c?x=1;y=%zz")
	req.Length = 0
	long := strings.Repeat("~", 3*frameSize)
	req.Header = header("Zed", "1", "Host", "other", "Connection", "close", "Cookie", "a=b", "TE", "gzip, trailers", "TE", "gzip",
		"Content-Length", "9", "Long", long, "zed", "a\x01b")
	open(t, c, req)
	head := await[*http2.MetaHeadersFrame](p)
	var got message.Header
	for _, f := range head.Fields {
		got.Add(f.Name, f.Value)
		if f.Sensitive != (f.Name == "cookie") {
			t.Errorf("%s is never indexed: %t", f.Name, f.Sensitive)
		}
	}
	want := header(":method", "GET", ":scheme", "https", ":authority", "shop.test", ":path", req.Target,
		"zed", "1", "cookie", "a=b", "te", "trailers", "long", long, "zed", "a b", "content-length", "0")
	if !slices.Equal(got, want) || !head.StreamEnded() {
		t.Errorf("got %.40q, ended: %t", got, head.StreamEnded())
	}
}

func TestRequestsThatAreNotSent(t *testing.T) {
	c, p := script(t)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	c.Reserve(5)
	_, err := c.Open(cancelled, get("/"), 5)
	wantError(t, err, "canceled", message.ErrNotProcessed)
	c.Reserve(5)
	_, err = c.Open(t.Context(), get("/\r\n"), 5)
	wantError(t, err, "control byte")
	if seen := p.sync(); seen != (tally{}) {
		t.Errorf("the origin saw %+v", seen)
	}
	wantIdle(t, c)
}

func TestSloppyResponse(t *testing.T) {
	c, p := script(t)
	s := open(t, c, get("/"))
	p.fields(s, false, "z", " a\r\nb\x00c ", ":status", "200", ":junk", "1", "bad name", "1", "", "1", "connection", "close", "Upper", "é",
		"transfer-encoding", "chunked", "content-length", "2, 2", "a", "", "content-length", "02")
	p.WriteWindowUpdate(s.id, 0)
	p.WriteRawFrame(0x77, 0, s.id, []byte("an extension"))
	p.WriteDataPadded(s.id, false, []byte("hi"), make([]byte, 9))
	p.fields(s, true, ":status", "500", "content-length", "7", "sum", "1\n2")
	resp := wantContent(t, s, "hi")
	if want := header("z", "a  b c", "Upper", "é", "content-length", "02", "a", ""); !slices.Equal(resp.Header, want) || resp.Length != 2 {
		t.Errorf("got %q, length %d", resp.Header, resp.Length)
	}
	if trailer := resp.Body.Trailer(); !slices.Equal(trailer, header("sum", "1 2")) {
		t.Errorf("got trailer %q", trailer)
	}
}

func TestResponsesWithoutBody(t *testing.T) {
	for _, test := range []struct {
		method string
		fields []string
		ended  bool
		length int64
	}{
		{"GET", []string{":status", "200", "grpc-status", "5"}, true, 0},
		{"HEAD", []string{":status", "200", "content-length", "7"}, true, 7},
		{"HEAD", []string{":status", "200"}, true, message.Unknown},
		{"HEAD", []string{":status", "200", "content-length", "7"}, false, 7},
		{"GET", []string{":status", "304", "content-length", "7"}, true, 7},
		{"GET", []string{":status", "204", "content-length", "7"}, false, message.Unknown},
	} {
		c, p := script(t)
		req := get("/")
		req.Method = test.method
		s := open(t, c, req)
		p.fields(s, test.ended, test.fields...)
		if resp := wantContent(t, s, ""); resp.Body != nil || resp.Length != test.length {
			t.Errorf("%v: got body %v, length %d", test, resp.Body, resp.Length)
		}
		if !test.ended {
			p.data(s, true, "junk")
		}
		p.sync()
		wantIdle(t, c)
	}
}

func TestMalformedResponseFailsOnlyItsStream(t *testing.T) {
	head := func(end bool, pairs ...string) func(*peer, *Stream) {
		return func(p *peer, s *Stream) { p.fields(s, end, append(pairs, "indexed", "yes")...) }
	}
	huge := strings.Repeat("x", 1<<20)
	for _, test := range []struct {
		cause, content string
		play           func(*peer, *Stream)
	}{
		{`"42"`, "", head(true, ":status", "42")},
		{`"1000"`, "", head(true, ":status", "1000")},
		{`"+20"`, "", head(true, ":status", "+20")},
		{`:status ""`, "", head(true)},
		{"conflicting :status", "", head(true, ":status", "200", ":status", "404")},
		{"101", "", head(false, ":status", "101")},
		{"interim", "", head(true, ":status", "103")},
		{`"-1"`, "", head(false, ":status", "200", "content-length", "-1")},
		{"empty", "", head(false, ":status", "200", "content-length", "")},
		{"conflicting content-length", "", head(false, ":status", "200", "content-length", "1", "content-length", "2")},
		{"ended with the head", "", head(true, ":status", "200", "content-length", "1")},
		{"more than 32768", "", head(false, ":status", "200", "huge", huge)},
		{"more than 32768", "", head(false, slices.Repeat([]string{":status", "200"}, 5000)...)},
		{"more than 32768", "ab", func(p *peer, s *Stream) { p.ok(s); p.data(s, false, "ab"); head(true, "huge", huge)(p, s) }},
		{"before the final head", "", func(p *peer, s *Stream) { p.data(s, false, "ab") }},
		{"second head", "", func(p *peer, s *Stream) { p.ok(s); p.ok(s) }},
		{"more content", "ab", func(p *peer, s *Stream) { p.ok(s, "content-length", "2"); p.data(s, true, "abc") }},
		{"after 2 of the 3", "ab", func(p *peer, s *Stream) { p.ok(s, "content-length", "3"); p.data(s, true, "ab") }},
	} {
		t.Run(test.cause, func(t *testing.T) {
			c, p := script(t)
			bad, good := open(t, c, get("/")), open(t, c, get("/"))
			test.play(p, bad)
			p.ok(good, "indexed", "yes")
			p.data(good, true, "fine")
			if resp := wantContent(t, good, "fine"); resp.Header.Get("indexed") != "yes" {
				t.Errorf("the next head was decoded as %q", resp.Header)
			}
			_, content, err := receive(bad)
			wantError(t, err, test.cause, message.ErrMalformed)
			if string(content) != test.content {
				t.Errorf("got %q before the error", content)
			}
			wantIdle(t, c)
		})
	}
}

func TestResets(t *testing.T) {
	c, p := script(t)
	for code, kinds := range map[http2.ErrCode][]error{
		http2.ErrCodeRefusedStream:  {message.ErrNotProcessed},
		http2.ErrCodeHTTP11Required: {message.ErrHTTP1Required},
		http2.ErrCodeInternal:       nil,
		http2.ErrCodeNo:             nil,
	} {
		early, late := open(t, c, get("/")), open(t, c, get("/"))
		p.WriteRSTStream(early.id, code)
		p.ok(late)
		p.data(late, false, "some")
		p.WriteRSTStream(late.id, code)
		wantFailure(t, early, code.String(), kinds...)
		_, content, err := receive(late)
		wantError(t, err, code.String())
		early.Close()
		late.Close()
		if seen := p.sync(); string(content) != "some" || seen.resets != 0 {
			t.Errorf("got %q, and sent %d resets", content, seen.resets)
		}
	}
	s := open(t, c, get("/"))
	p.ok(s, "content-length", "3")
	p.data(s, false, "all")
	p.WriteRSTStream(s.id, http2.ErrCodeNo)
	wantContent(t, s, "all")
}

func TestInterimHeadsForASlowCaller(t *testing.T) {
	c, p := script(t)
	slow := open(t, c, get("/"))
	for range 5000 {
		p.fields(slow, false, ":status", "102")
	}
	p.fields(slow, false, ":status", "100")
	p.fields(slow, true, ":status", "200")
	p.sync()
	count := map[int]int{}
	for count[200] == 0 {
		resp, err := slow.ReadResponse()
		if err != nil {
			t.Fatal(err)
		}
		count[resp.Status]++
	}
	if count[102] < 1000 || count[102] > 2000 || count[100] != 1 {
		t.Errorf("got %v", count)
	}

	prompt := open(t, c, get("/"))
	for range 2000 {
		p.fields(prompt, false, ":status", "102")
		if resp, err := prompt.ReadResponse(); err != nil || resp.Status != 102 {
			t.Fatal(resp, err)
		}
	}
}

func TestReady(t *testing.T) {
	c, p := script(t)
	s := open(t, c, get("/"))
	p.ok(s)
	resp, _ := s.ReadResponse()
	empty := resp.Body.Ready()
	p.data(s, false, "a")
	p.sync()
	if empty || !resp.Body.Ready() {
		t.Errorf("Ready is %t without data, and %t with it", empty, resp.Body.Ready())
	}
}

func TestUploadOutlastsResponseAndClose(t *testing.T) {
	c, p := script(t)
	req := post(100000, bytes.NewReader(make([]byte, 100000)))
	s := open(t, c, req)
	sent := send(s, req)
	p.takeData(defaultWindow)
	p.fields(s, true, ":status", "200")
	wantContent(t, s, "")
	p.WriteWindowUpdate(0, 1<<20)
	p.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 20})
	if err := <-sent; err != nil {
		t.Fatal(err)
	}
	s.Close()
	c.Close()
	p.takeData(100000 - defaultWindow)
	if last, ok := p.next().(*http2.DataFrame); !ok || !last.StreamEnded() {
		t.Error("the upload did not end")
	}
	await[*http2.GoAwayFrame](p)
	if _, err := p.ReadFrame(); err != io.EOF {
		t.Errorf("the connection ended with %v", err)
	}
}

func TestUploadStoppedAfterResponse(t *testing.T) {
	c, p := script(t)
	req := post(1<<20, bytes.NewReader(make([]byte, 1<<20)))
	s := open(t, c, req)
	sent := send(s, req)
	p.ok(s)
	p.data(s, true, "enough")
	p.WriteRSTStream(s.id, http2.ErrCodeNo)
	if err := <-sent; !message.IsWriteError(err) {
		t.Errorf("the upload ended with %v", err)
	}
	wantContent(t, s, "enough")
}

func TestBodyFails(t *testing.T) {
	for cause, req := range map[string]*message.Request{
		"left":             post(5, iotest.ErrReader(errors.New("the client left"))),
		"after 3 of the 5": post(5, strings.NewReader("abc")),
		"more content":     post(2, strings.NewReader("abc")),
	} {
		c, p := script(t)
		s := openReserved(t, c, req, req.Length)
		err := s.SendBody(req.Body)
		wantError(t, err, cause)
		if message.IsWriteError(err) || p.sync().resets != 1 {
			t.Errorf("%v is a write error, or the stream was not reset", err)
		}
		wantFailure(t, s, cause)
		wantIdle(t, c)
	}
}

func TestCloseResetsOnlyWhatIsOpen(t *testing.T) {
	c, p := script(t)
	whole, nearly, waiting := open(t, c, get("/")), open(t, c, get("/")), open(t, c, get("/"))
	p.ok(whole)
	p.data(whole, true, "unread")
	p.fields(nearly, false, ":status", "204")
	p.sync()
	for _, s := range []*Stream{whole, nearly, waiting, waiting} {
		s.Close()
	}
	p.data(nearly, true, "")
	p.ok(waiting)
	p.data(waiting, false, "crossed the reset")
	if seen := p.sync(); seen.resets != 1 {
		t.Errorf("sent %d resets", seen.resets)
	}
	wantFailure(t, waiting, "closed")
	wantIdle(t, c)

	neverEnds := open(t, c, get("/"))
	p.fields(neverEnds, false, ":status", "204")
	wantContent(t, neverEnds, "")
	neverEnds.Close()
	await[*http2.RSTStreamFrame](p)
	wantIdle(t, c)
}
