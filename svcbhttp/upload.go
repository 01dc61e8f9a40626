package svcbhttp

import (
	"bufio"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// These are the times of http.DefaultTransport.
const (
	continuePatience = time.Second            // for the answer to Expect: 100-continue
	probePatience    = 200 * time.Millisecond // for a body to show whether it is empty
)

// An upload is a request's body as a message.Body. It closes its source once, and its failure ends the exchange.
type upload struct {
	x       *exchange
	source  io.ReadCloser
	content message.Body  // source, held to the declared length
	probed  chan struct{} // if set, closed when the probe has let go of source

	awaitsLeave bool      // the next Read has to wait for the origin's answer to Expect
	decision    chan bool // holds the first answer: whether to send

	reading atomic.Bool
	closed  chan struct{}
	close   func()
}

func newUpload(x *exchange, source io.ReadCloser) *upload {
	u := &upload{
		x:           x,
		source:      source,
		content:     message.Stream(source, lengthOf(x.req), &x.req.Trailer),
		awaitsLeave: httpguts.HeaderValuesContainsToken(x.req.Header["Expect"], "100-continue"),
		decision:    make(chan bool, 1),
		closed:      make(chan struct{}),
	}
	u.close = sync.OnceFunc(u.closeSource)
	return u
}

// closeSource does not wait for a Read in progress, as the Close of some bodies would. That of others interrupts it.
func (u *upload) closeSource() {
	close(u.closed)
	if u.reading.Load() {
		go u.source.Close()
	} else {
		u.source.Close()
	}
}

// closeAfter frees the writer of a body that the origin stops taking, without waiting for the response to be read.
func (u *upload) closeAfter(ended <-chan struct{}) {
	if u.isClosed() {
		return
	}
	go func() {
		select {
		case <-ended:
			u.close()
		case <-u.closed:
		}
	}()
}

func (u *upload) isClosed() bool {
	select {
	case <-u.closed:
		return true
	default:
		return false
	}
}

// isEmpty reports whether a body of unknown length ends at once. It must be called before any Read.
func (u *upload) isEmpty() bool {
	ahead := bufio.NewReader(u.source)
	var err error
	u.probed = make(chan struct{})
	u.reading.Store(true)
	go func() {
		defer close(u.probed)
		defer u.reading.Store(false)
		defer fault.Contain(u.x.cancel)
		_, err = ahead.Peek(1)
		if err != nil && err != io.EOF { // which Peek does not keep for the next Read
			u.x.cancel(err)
		}
	}()
	u.content = message.Stream(ahead, message.Unknown, &u.x.req.Trailer)

	select {
	case <-u.probed:
		return err == io.EOF
	case <-time.After(probePatience):
	case <-u.x.ctx.Done():
	}
	return false
}

// decide says whether the origin wants the body. It matters only to a request that has asked.
func (u *upload) decide(send bool) {
	select {
	case u.decision <- send:
	default:
	}
}

// awaitLeave returns when the body is to be sent, or has been closed.
func (u *upload) awaitLeave() {
	if wait := u.x.trace.Wait100Continue; wait != nil {
		wait()
	}
	select {
	case send := <-u.decision:
		if !send {
			u.close()
			<-u.x.ctx.Done() // an error before that would reset the connection under the response
		}
	case <-time.After(continuePatience):
	case <-u.closed:
	}
}

func (u *upload) Read(p []byte) (n int, err error) {
	if u.awaitsLeave {
		u.awaitsLeave = false
		u.awaitLeave()
	}
	if u.probed != nil {
		<-u.probed
	}
	n, err = u.readSource(p)
	if err == nil {
		return n, nil
	}
	if err != io.EOF && !u.isClosed() {
		u.x.cancel(err)
	}
	u.close()
	return n, err
}

func (u *upload) readSource(p []byte) (n int, err error) {
	u.reading.Store(true)
	defer u.reading.Store(false)
	defer fault.Contain(func(cause error) { err = cause })
	if u.isClosed() {
		return 0, http.ErrBodyReadAfterClose
	}
	return u.content.Read(p)
}

// Trailer cleans the values, which the caller may have set since the request was checked.
func (u *upload) Trailer() message.Header {
	trailer := u.content.Trailer()
	for i := range trailer {
		trailer[i].Value = message.WithoutControls(trailer[i].Value)
	}
	return trailer
}

func (u *upload) Ready() bool { return false }
