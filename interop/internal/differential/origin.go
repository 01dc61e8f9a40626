package differential

// The origin's part in an HTTP script.

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A responder writes a response in one version of HTTP.
type responder interface {
	io.Writer // the body
	inform(status int, fields http.Header)
	begin(*play)
	finish(trailer http.Header)
	awaitHalfClose()
}

// serve plays the origin. It returns an error if the connection or the stream has to be broken off.
func (p *play) serve(r *http.Request, w responder) error {
	repeated := p.arrivals.Add(1) > 1
	if repeated {
		if p.order == readsFirst {
			askForUpload(r, w)
			io.Copy(io.Discard, r.Body)
		}
		return p.answer(w)
	}
	defer close(p.served)
	p.note(requestLine, r.Method+" "+r.RequestURI)
	p.note(requestFields, describe(r.Header))
	p.note(requestAdded, describeAdded(r.Header))
	p.note(requestLength, strconv.FormatInt(r.ContentLength, 10))

	switch p.order {
	case readsFirst:
		if err := p.readUpload(r, w); err != nil {
			return err
		}
		if p.awaitsHalfClose {
			w.awaitHalfClose()
		}
		return p.answer(w)
	case answersFirst:
		return errors.Join(p.answer(w), p.readUpload(r, w))
	case duplex:
		read := make(chan error)
		go func() { read <- p.readUpload(r, w) }()
		return errors.Join(p.answer(w), <-read)
	default:
		return p.answer(w)
	}
}

// askForUpload leaves HTTP/2 and HTTP/3 to their libraries, as a handler would.
func askForUpload(r *http.Request, w responder) {
	if r.Header.Get("Expect") != "" && r.ProtoMajor == 1 {
		w.inform(http.StatusContinue, nil)
	}
}

func (p *play) readUpload(r *http.Request, w responder) error {
	askForUpload(r, w)
	found := p.upload.receive(p.ctx, r.Body)
	p.note(requestBody, found)
	p.note(requestTrailer, describe(r.Trailer))
	if found != whole(p.upload.size) {
		return errCut
	}
	return nil
}

func (p *play) answer(w responder) error {
	for range p.hints {
		w.inform(http.StatusEarlyHints, hintFields)
	}
	sleep(p.ctx, p.thinks)
	if p.hangsUp {
		return errCut
	}
	w.begin(p)
	if !p.hasResponseBody() {
		return nil
	}
	if err := p.download.send(p.ctx, w); err != nil {
		return err
	}
	w.finish(p.response.trailer)
	return nil
}

// serveStream is the handler of the HTTP/2 and HTTP/3 origins.
func serveStream(w http.ResponseWriter, r *http.Request) {
	p := findPlay(r)
	if p == nil || p.serve(r, streamResponder{w, r.ProtoMajor == 2}) != nil {
		panic(http.ErrAbortHandler)
	}
}

type streamResponder struct {
	http.ResponseWriter
	isHTTP2 bool
}

func (s streamResponder) inform(status int, fields http.Header) {
	maps.Copy(s.Header(), fields)
	s.WriteHeader(status)
	clear(s.Header())
}

func (s streamResponder) begin(p *play) {
	header := s.Header()
	maps.Copy(header, p.response.fields)
	header["Date"], header["Content-Type"] = nil, nil
	if p.response.declaresLength {
		header.Set("Content-Length", strconv.Itoa(p.response.body.size))
	}
	if p.response.announcesTrailer() {
		header.Set("Trailer", namesOf(p.response.trailer))
	}
	if p.originEnd == closesAnnounced && s.isHTTP2 {
		header.Set("Connection", "close") // which net/http turns into a GOAWAY
	}
	s.WriteHeader(p.status)
	s.Write(nil)
}

func (s streamResponder) Write(data []byte) (n int, err error) {
	if len(data) > 0 {
		n, err = s.ResponseWriter.Write(data)
	}
	return n, errors.Join(err, http.NewResponseController(s.ResponseWriter).Flush())
}

func (s streamResponder) finish(trailer http.Header) {
	for name, values := range trailer {
		s.Header()[http.TrailerPrefix+name] = values
	}
}

func (streamResponder) awaitHalfClose() {}

func namesOf(fields http.Header) string { return strings.Join(slices.Sorted(maps.Keys(fields)), ", ") }

// serveHTTP1 is the HTTP/1 origin.
func serveHTTP1(conn net.Conn) {
	defer conn.Close()
	for in := bufio.NewReaderSize(conn, 32<<10); ; {
		r, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		p := findPlay(r)
		if p == nil {
			return
		}
		w := &http1Responder{http1Writer: http1Writer{conn: conn}, in: in, request: r}
		stop := context.AfterFunc(p.ctx, func() {
			if !isClosed(p.served) { // after that, the connection may be another play's
				conn.Close()
			}
		})
		err = p.serve(r, w)
		stop()
		switch {
		case err != nil && p.download.cut != nil && p.download.cut.reset:
			reset(conn)
			return
		case err != nil, !w.keepsOpen && p.originEnd != lingers:
			return
		case p.originEnd == lingers:
			closeWrite(conn)
			io.Copy(io.Discard, in)
			return
		}
	}
}

func isClosed(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	default:
		return false
	}
}

type http1Responder struct {
	http1Writer
	in          *bufio.Reader
	request     *http.Request
	keepsOpen   bool
	endsAtClose bool
}

func (w *http1Responder) inform(status int, fields http.Header) {
	if w.request.ProtoAtLeast(1, 1) {
		w.writeHead(fmt.Sprintf("HTTP/1.1 %d Soon\r\n", status), message{fields: fields})
	}
}

func (w *http1Responder) begin(p *play) {
	protocol := "HTTP/1.1"
	if p.originEnd == closesAsHTTP10 {
		protocol = "HTTP/1.0"
	}
	head := fmt.Sprintf("%s %d Scripted\r\n", protocol, p.status)
	canChunk := w.request.ProtoAtLeast(1, 1) && p.originEnd != closesAsHTTP10
	switch {
	case p.response.lengthIsKept():
		head += fmt.Sprintf("Content-Length: %d\r\n", p.response.body.size)
	case !p.hasResponseBody():
	case canChunk:
		head += w.startChunks(p.response)
	default:
		w.endsAtClose = true
	}
	mayStayOpen := !w.endsAtClose && !w.request.Close
	w.keepsOpen = mayStayOpen && p.originEnd == keepsOpen
	switch {
	case w.keepsOpen, mayStayOpen && p.originEnd == closesSilently:
		head += "Connection: keep-alive\r\n"
	case protocol == "HTTP/1.1":
		head += "Connection: close\r\n"
	}
	w.writeHead(head, p.response)
}

func (w *http1Responder) finish(trailer http.Header) {
	w.endChunks(trailer)
	if w.endsAtClose {
		closeWrite(w.conn)
	}
}

func (w *http1Responder) awaitHalfClose() { io.Copy(io.Discard, w.in) }

// An http1Writer writes one message, for either end.
type http1Writer struct {
	conn   net.Conn
	chunks chunkStyle // empty if there are none
	owed   string     // the last chunk's line end
}

// writeHead adds the message's fields to the lines in start.
func (w *http1Writer) writeHead(start string, m message) error {
	head := start + fieldLines(m.fields)
	if m.splitAt > 0 && m.splitAt < len(head) {
		io.WriteString(w.conn, head[:m.splitAt])
		time.Sleep(time.Millisecond)
		head = head[m.splitAt:]
	}
	_, err := io.WriteString(w.conn, head)
	return err
}

func fieldLines(fields http.Header) string {
	var lines strings.Builder
	fields.Write(&lines)
	return lines.String() + "\r\n"
}

// startChunks returns the lines that the head needs.
func (w *http1Writer) startChunks(m message) string {
	w.chunks = m.chunks
	if !m.announcesTrailer() {
		return "Transfer-Encoding: chunked\r\n"
	}
	return "Transfer-Encoding: chunked\r\nTrailer: " + namesOf(m.trailer) + "\r\n"
}

func (w *http1Writer) Write(data []byte) (int, error) {
	var before, after string
	switch w.chunks {
	case plainChunks:
		before, after = fmt.Sprintf("%x\r\n", len(data)), "\r\n"
	case decoratedChunks:
		before, after = fmt.Sprintf("%08X;a=\"b\";c\r\n", len(data)), "\r\n"
	case lateLineEnds:
		before, w.owed = fmt.Sprintf("%s%x\r\n", w.owed, len(data)), "\r\n"
	}
	_, err := (&net.Buffers{[]byte(before), data, []byte(after)}).WriteTo(w.conn)
	return len(data), err
}

func (w *http1Writer) endChunks(trailer http.Header) (err error) {
	if w.chunks != "" {
		_, err = io.WriteString(w.conn, w.owed+"0\r\n"+fieldLines(trailer))
	}
	return err
}

// closeWrite half-closes a connection, and the socket beneath its TLS.
func closeWrite(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		secure.CloseWrite()
		conn = secure.NetConn()
	}
	conn.(interface{ CloseWrite() error }).CloseWrite()
}

func reset(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	conn.(*net.TCPConn).SetLinger(0)
	conn.Close()
}
