package differential

// One performance of an exchange, and what each end should see of it.

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

// The aspects of an exchange that are compared.
const (
	arrivals        aspect = "times that the request arrived"
	requestLine     aspect = "request line"
	requestFields   aspect = "request fields"
	requestAdded    aspect = "fields added to the request"
	requestLength   aspect = "request length"
	requestBody     aspect = "request body"
	requestTrailer  aspect = "request trailer"
	hints           aspect = "interim responses"
	status          aspect = "status"
	responseFields  aspect = "response fields"
	responseAdded   aspect = "fields added to the response"
	responseLength  aspect = "response length"
	responseBody    aspect = "response body"
	responseTrailer aspect = "response trailer"
)

// wantAtOrigin returns what the origin should see.
func (p *play) wantAtOrigin() findings {
	if p.upload.cutAbruptly() {
		return findings{requestBody: brokenOff}
	}
	want := findings{arrivals: "1", requestLine: p.method + " " + p.target(), requestFields: describe(p.request.fields), requestAdded: ""}
	if p.request.lengthIsKept() {
		want[requestLength] = strconv.Itoa(p.upload.size)
	}
	if p.order != neverReads {
		want[requestBody] = p.upload.want()
	}
	if p.order != neverReads && !p.uploadIsCut() {
		want[requestTrailer] = describe(p.request.trailer)
	}
	return want
}

// wantAtClient returns what a client of that version should see.
func (p *play) wantAtClient(client version) findings {
	switch {
	case p.uploadIsCut():
		return findings{}
	case p.hangsUp, p.download.cutAbruptly():
		return findings{responseBody: brokenOff}
	}
	want := findings{status: strconv.Itoa(p.status), responseFields: describe(p.response.fields), responseAdded: "", hints: ""}
	if p.response.lengthIsKept() {
		want[responseLength] = strconv.Itoa(p.response.body.size)
	}
	if client != http10 {
		want[hints] = strings.Repeat(describe(hintFields), p.hints)
	}
	if !p.leaves {
		want[responseBody] = p.download.want()
	}
	if !p.leaves && p.download.cut == nil && client != http10 {
		want[responseTrailer] = describe(p.response.trailer)
	}
	return want
}

var hintFields = http.Header{"X-Hint": {"</style.css>; rel=preload"}}

func isScripted(name string) bool {
	isNumbered := strings.HasPrefix(name, "X-Field-") || strings.HasPrefix(name, "X-Trailer-")
	return isNumbered || name == "X-Hint" || name == "Cookie" || name == "Set-Cookie"
}

// describe returns the fields that come from a script.
func describe(fields http.Header) (text string) {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if isScripted(name) && len(fields[name]) > 0 {
			text += fmt.Sprintf("%s: %q; ", name, fields[name])
		}
	}
	return text
}

// describeAdded returns the names of the fields that neither come from a script nor are excepted.
func describeAdded(fields http.Header) string {
	expected := func(name string) bool { return isScripted(name) || exceptedFields[name] != "" }
	return strings.Join(slices.DeleteFunc(slices.Sorted(maps.Keys(fields)), expected), ", ")
}

// A play is one performance of an exchange. The client and the origin share it.
type play struct {
	*exchange
	record
	ctx              context.Context
	id               string
	upload, download *transfer
	arrivals         atomic.Int64
	previous         *play         // in an HTTP/1 pipeline
	sent, received   chan struct{} // closed when the client is done with each message
	served           chan struct{} // closed when the origin is done
}

var (
	plays      sync.Map // by id
	lastPlayID atomic.Int64
)

func newPlay(ctx context.Context, x *exchange) *play {
	p := &play{
		exchange: x, ctx: ctx, id: fmt.Sprint(lastPlayID.Add(1)), upload: newTransfer(payload{}), download: newTransfer(payload{}),
		sent: make(chan struct{}), received: make(chan struct{}), served: make(chan struct{}),
	}
	if x.request.body != nil {
		p.upload = newTransfer(*x.request.body)
	}
	if x.hasResponseBody() {
		p.download = newTransfer(*x.response.body)
	}
	plays.Store(p.id, p)
	context.AfterFunc(ctx, func() { plays.Delete(p.id) })
	return p
}

func (p *play) target() string { return "/" + p.id + "/a//%2F" + p.query }

// findPlay returns nil for a request that comes after its play has ended.
func findPlay(r *http.Request) *play {
	id, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	found, _ := plays.Load(id)
	p, _ := found.(*play)
	return p
}
