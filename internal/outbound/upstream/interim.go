package upstream

import (
	"net/http"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// continuePatience is how long an HTTP/2 or HTTP/3 origin has to answer Expect: 100-continue. Some servers that do so in
// HTTP/1.1 never do in these, and some clients wait for ever. The version was our choice, so we then say 100 ourselves.
const continuePatience = 500 * time.Millisecond

// interims passes on the interim responses of one request, one at a time.
type interims struct {
	mu        sync.Mutex
	standIn   *time.Timer // while the origin has time to say 100
	continued bool        // the client has been sent a 100
	stoodIn   bool        // it was ours
}

func (req *Request) expectsContinue() bool {
	return req.content != nil && req.Header.HasToken("Expect", "100-continue")
}

// inform passes on one of the origin's.
func (req *Request) inform(resp *message.Response) {
	in := &req.interims
	in.mu.Lock()
	defer in.mu.Unlock()
	isContinue := resp.Status == http.StatusContinue
	in.continued = in.continued || isContinue
	saidAlready := isContinue && in.stoodIn
	if req.Inform != nil && !saidAlready {
		req.Inform(resp)
	}
}

// awaitContinue starts the origin's time. No 100 of ours is sent once stop has returned.
func (req *Request) awaitContinue(version string) (stop func()) {
	in := &req.interims
	in.mu.Lock()
	defer in.mu.Unlock()
	in.standIn = time.AfterFunc(continuePatience, func() { req.standInForContinue(version) })
	return func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.standIn.Stop()
		in.standIn = nil
	}
}

func (req *Request) standInForContinue(version string) {
	defer fault.Contain(func(error) {})
	in := &req.interims
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.standIn == nil || in.continued || req.content.begun() {
		return
	}
	in.continued, in.stoodIn = true, true
	req.Inform(&message.Response{Status: http.StatusContinue, Version: version, Length: message.Unknown})
}
