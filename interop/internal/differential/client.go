package differential

// The client's part in an HTTP script.

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strconv"
	"sync"
)

// An httpClient is one connection.
type httpClient interface {
	// perform plays the client, and reports whether the connection can take another request.
	perform(*play) (reusable bool)
	io.Closer
}

// An httpWay is how a client of one version gets its requests to one origin.
type httpWay struct {
	client  version
	connect func(context.Context) (httpClient, error)
}

// run plays the script, and returns how that differed from what was meant.
func (s *httpScript) run(ctx context.Context, way httpWay) (differences []difference) {
	var all []*play
	for _, x := range s.exchanges {
		all = append(all, newPlay(ctx, x))
	}
	if err := s.perform(ctx, way, all); err != nil {
		return []difference{{aspect: connecting, got: err.Error()}}
	}
	for i, p := range all {
		want, arrived := p.wantAtClient(way.client), p.arrivals.Load() > 0
		if arrived {
			await(ctx, p.served)
		}
		if arrived || !p.upload.cutAbruptly() { // which may overtake the request
			maps.Copy(want, p.wantAtOrigin())
		}
		p.note(arrivals, fmt.Sprint(p.arrivals.Load()))
		for _, d := range p.compare(want) {
			d.script, d.exchange, d.index = s, p.exchange, i
			d.repeated = p.arrivals.Load() == 2
			differences = append(differences, d)
		}
	}
	return differences
}

func (s *httpScript) perform(ctx context.Context, way httpWay, all []*play) error {
	for len(all) > 0 {
		client, err := way.connect(ctx)
		if err != nil {
			return err
		}
		stop := context.AfterFunc(ctx, func() { client.Close() })
		if s.together && way.client == s.client {
			performTogether(client, all)
			all = nil
		}
		for reusable := true; reusable && len(all) > 0; all = all[1:] {
			reusable = client.perform(all[0])
		}
		stop()
		client.Close()
	}
	return nil
}

func performTogether(client httpClient, all []*play) {
	var running sync.WaitGroup
	for i, p := range all {
		if i > 0 {
			p.previous = all[i-1]
		}
		running.Go(func() { client.perform(p) })
	}
	running.Wait()
}

// noteFailure is for a request that got no response, or only a proxy's report of that.
func (p *play) noteFailure(cause string) {
	p.note(status, cause)
	if p.ctx.Err() != nil {
		p.note(responseBody, stalled)
	} else {
		p.note(responseBody, brokenOff)
	}
}

// readResponse reports whether it has read the response to its end.
func (p *play) readResponse(resp *http.Response) bool {
	if resp.StatusCode == http.StatusBadGateway {
		p.noteFailure(resp.Status + " " + resp.Header.Get("Proxy-Status"))
		return false
	}
	p.note(status, strconv.Itoa(resp.StatusCode))
	p.note(responseFields, describe(resp.Header))
	p.note(responseAdded, describeAdded(resp.Header))
	p.note(responseLength, resp.Header.Get("Content-Length"))
	if p.leaves {
		return false
	}
	found := p.download.receive(p.ctx, resp.Body)
	p.note(responseBody, found)
	p.note(responseTrailer, describe(resp.Trailer))
	return found == whole(p.download.size)
}

func (p *play) noteInterim(status int, fields http.Header) {
	if status != http.StatusContinue {
		p.note(hints, describe(fields))
	}
}

type http1Client struct {
	net.Conn
	in           *bufio.Reader
	version      version
	prefix, host string // the prefix makes a URL of a target
}

func (c *http1Client) perform(p *play) bool {
	proceed := make(chan bool, 1) // gets whether the first of 100 and the final response was the 100
	var sendErr error
	go func() {
		defer close(p.sent)
		sendErr = c.send(p, proceed)
	}()
	defer close(p.received)
	if p.previous != nil {
		<-p.previous.received
	}
	if p.writesFirst && !p.expectsContinue {
		<-p.sent
		if sendErr != nil && !errors.Is(sendErr, errCut) {
			p.noteFailure("sending: " + sendErr.Error())
			return false
		}
	}
	reusable := c.receive(p, proceed)
	if p.order == neverReads || p.leaves {
		c.Close()
	}
	<-p.sent
	return reusable && sendErr == nil && !p.halfCloses && !p.asksToClose && p.order != neverReads && p.originEnd != closesSilently
}

func (c *http1Client) send(p *play, proceed <-chan bool) error {
	if p.previous != nil {
		<-p.previous.sent
	}
	w := &http1Writer{conn: c.Conn}
	head := fmt.Sprintf("%s %s%s HTTP/%s\r\nHost: %s\r\n", p.method, c.prefix, p.target(), c.version, c.host)
	switch {
	case p.asksToClose:
		head += "Connection: close\r\n"
	case c.version == http10:
		head += "Connection: keep-alive\r\n"
	}
	switch {
	case p.request.lengthIsKept():
		head += fmt.Sprintf("Content-Length: %d\r\n", p.upload.size)
	case p.request.body != nil:
		head += w.startChunks(p.request)
	}
	waits := p.expectsContinue && (w.chunks != "" || p.upload.size > 0)
	if waits {
		head += "Expect: 100-continue\r\n"
	}
	if err := w.writeHead(head, p.request); err != nil {
		return err
	}
	if waits && !<-proceed {
		return errors.New("refused before the body")
	}
	err := p.upload.send(p.ctx, w)
	switch {
	case errors.Is(err, errCut) && p.upload.cut.reset:
		if p.previous != nil {
			<-p.previous.received
		}
		reset(c.Conn)
	case errors.Is(err, errCut):
		closeWrite(c.Conn)
	case err == nil:
		err = w.endChunks(p.request.trailer)
	}
	if err == nil && p.halfCloses {
		closeWrite(c.Conn)
	}
	return err
}

func (c *http1Client) receive(p *play, proceed chan<- bool) (reusable bool) {
	for {
		resp, err := http.ReadResponse(c.in, &http.Request{Method: p.method})
		if err != nil || resp.StatusCode != http.StatusEarlyHints {
			select {
			case proceed <- err == nil && resp.StatusCode == http.StatusContinue:
			default:
			}
		}
		switch {
		case err != nil:
			p.noteFailure(err.Error())
			return false
		case resp.StatusCode >= http.StatusOK:
			return p.readResponse(resp) && !resp.Close
		}
		p.noteInterim(resp.StatusCode, resp.Header)
	}
}

// A streamClient is an HTTP/2 or HTTP/3 connection.
type streamClient struct {
	http.RoundTripper
	io.Closer
	site string
}

func (c streamClient) perform(p *play) bool {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	trace := &httptrace.ClientTrace{Got1xxResponse: func(status int, fields textproto.MIMEHeader) error {
		p.noteInterim(status, http.Header(fields))
		return nil
	}}
	req, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, trace), p.method, c.site+p.target(), nil)
	if err != nil {
		p.noteFailure(err.Error())
		return false
	}
	req.Header = p.request.fields.Clone()
	req.Header.Set("User-Agent", "")
	released := startUpload(ctx, p, req)
	resp, err := c.RoundTrip(req)
	if err != nil {
		p.noteFailure(err.Error())
		return p.originEnd != closesAnnounced
	}
	defer resp.Body.Close()
	if p.writesFirst && p.order != neverReads {
		await(ctx, p.sent)
	}
	if p.readResponse(resp) && p.order != neverReads {
		await(ctx, released)
	}
	return p.originEnd != closesAnnounced
}

// startUpload gives the request its body. The channel is closed when the transport is done with that.
func startUpload(ctx context.Context, p *play, req *http.Request) <-chan struct{} {
	isEmpty := p.request.lengthIsKept() && p.upload.size == 0
	if p.request.body == nil || isEmpty {
		close(p.sent)
		return p.sent
	}
	body, w := io.Pipe()
	released := make(chan struct{})
	req.Body = notifyingBody{body, sync.OnceFunc(func() { close(released) })}
	req.Trailer, req.ContentLength = p.request.trailer, -1
	if p.request.declaresLength && p.upload.size > 0 {
		req.ContentLength = int64(p.upload.size)
	}
	if p.expectsContinue {
		req.Header.Set("Expect", "100-continue")
	}
	go func() {
		defer close(p.sent)
		w.CloseWithError(p.upload.send(ctx, w))
	}()
	return released
}

type notifyingBody struct {
	io.ReadCloser
	onClose func()
}

func (b notifyingBody) Close() error {
	b.onClose()
	return b.ReadCloser.Close()
}
