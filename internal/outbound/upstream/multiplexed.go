package upstream

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A stream is one exchange through net/http's types, which the HTTP/2 and HTTP/3 clients take.
type stream struct {
	*http.Request
	cancel context.CancelFunc
	sent   atomic.Bool // the head may have left

	mu       sync.Mutex
	returned bool // after which a late interim response must not reach the client
}

func newStream(ctx context.Context, req *Request) *stream {
	s := new(stream)
	ctx, s.cancel = context.WithCancel(ctx)
	interim, inform := 0, req.Inform
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		WroteHeaderField: func(string, []string) { s.sent.Store(true) },
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			s.mu.Lock()
			defer s.mu.Unlock()
			interim++
			if interim > maxInterim || status == http.StatusSwitchingProtocols || s.returned {
				return errors.New("bad interim response")
			}
			inform(status, http.Header(header))
			return nil
		},
	})
	// Both clients write an opaque URL's path as it is, where they would escape a parsed one again.
	target := &url.URL{Scheme: "https", Host: req.Host, Opaque: "//" + req.Host + req.Target}
	out := http.Request{Method: req.Method, URL: target, Host: req.Host, Header: req.Header.Clone()}
	s.Request = out.WithContext(ctx)
	if _, ok := s.Header["User-Agent"]; !ok {
		s.Header["User-Agent"] = []string{""} // which keeps them from inventing one
	}
	delete(s.Header, "Trailer")
	if req.Body != nil {
		s.setBody(req)
	}
	return s
}

func (s *stream) setBody(req *Request) {
	s.ContentLength, s.Trailer = req.Length, http.Header{}
	for name := range message.Tokens(req.Header["Trailer"]) {
		name = http.CanonicalHeaderKey(name)
		if message.AllowedInTrailer(name) {
			s.Trailer[name] = nil
		}
	}
	s.Body = newUpload(req.Body, s.Trailer)
}

// roundTrip sends the request. refused recognises the origin's word that it did not act on it.
func (s *stream) roundTrip(via http.RoundTripper, refused func(error) bool) (*Response, error) {
	resp, err := via.RoundTrip(s.Request) //nolint:bodyclose // finish closes it.
	s.mu.Lock()
	s.returned = true
	s.mu.Unlock()
	if err != nil {
		s.cancel()
		return nil, &lostError{error: err, unprocessed: !s.sent.Load() || refused(err)}
	}
	out := message.Response{
		Status:  resp.StatusCode,
		Version: strconv.Itoa(resp.ProtoMajor),
		Header:  resp.Header,
		Length:  message.Unknown,
	}
	if length, err := strconv.ParseUint(resp.Header.Get("Content-Length"), 10, 63); err == nil {
		out.Length = int64(length)
	}
	delete(out.Header, "Content-Length")
	message.DeclareTrailer(out.Header, resp.Trailer)
	switch {
	case !message.HasBody(s.Method, out.Status):
	case endsWithHead(resp):
		out.Length = 0
	default:
		out.Body = message.Stream(resp.Body, out.Length, &resp.Trailer)
	}
	return &Response{Response: out, finish: func() bool {
		s.cancel() // first, since closing an HTTP/2 body can wait for the upload
		resp.Body.Close()
		return true
	}}, nil
}

// endsWithHead reports whether the head ended its stream, as gRPC needs it to do again. quic-go does not tell, but an
// error in the head of a gRPC response says so.
func endsWithHead(resp *http.Response) bool {
	if resp.ProtoMajor == 2 {
		return resp.ContentLength == 0 && resp.Trailer == nil
	}
	return resp.ContentLength <= 0 && isGRPC(resp.Header) && cmp.Or(resp.Header.Get("Grpc-Status"), "0") != "0"
}

func isGRPC(header http.Header) bool {
	mediaType, _, _ := strings.Cut(header.Get("Content-Type"), "+")
	return mediaType == "application/grpc"
}
