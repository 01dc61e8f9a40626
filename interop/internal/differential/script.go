package differential

// Scripts of HTTP exchanges.

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A version of HTTP. An origin of http11 also speaks http10.
type version string

const (
	http10 version = "1.0"
	http11 version = "1.1"
	http2  version = "2"
	http3  version = "3"
)

func (v version) multiplexed() bool { return v == http2 || v == http3 }

// An httpScript is the exchanges of one client, which keeps its connection for as long as it can.
type httpScript struct {
	client    version
	exchanges []*exchange
	together  bool // a client of that version pipelines them, or has them on streams side by side
}

// An exchange is what a client and an origin do about one request.
type exchange struct {
	method, query     string
	request, response message
	status            int
	hints             int // how many 103 responses come first
	order             order
	thinks            time.Duration // before the origin answers

	expectsContinue bool
	writesFirst     bool // the client reads only when it has written everything, and gives up if it cannot
	leaves          bool // the client goes away when it has the response's head
	hangsUp         bool // the origin goes away in place of an answer

	originEnd originEnd

	// These mean something only in HTTP/1.
	asksToClose     bool
	halfCloses      bool // the client, after its request
	awaitsHalfClose bool // the origin, before its answer
}

type message struct {
	fields, trailer http.Header
	body            *payload // nil for a request without one
	declaresLength  bool
	hidesTrailer    bool // the head does not announce it
	chunks          chunkStyle
	splitAt         int // where an HTTP/1 head is split in two writes
}

type chunkStyle string

const (
	plainChunks     chunkStyle = "plain"
	decoratedChunks chunkStyle = "leading zeros and extensions"
	lateLineEnds    chunkStyle = "each line end comes with the next size"
)

// An order says when the origin answers.
type order string

const (
	readsFirst   order = "reads, then answers"
	answersFirst order = "answers, then reads"
	duplex       order = "answers while it reads"
	neverReads   order = "answers, and never reads"
)

// An originEnd says what an origin does with its connection after an answer. HTTP/2 has only the first two.
type originEnd string

const (
	keepsOpen       originEnd = "keeps open"
	closesAnnounced originEnd = "closes, and says so"
	closesSilently  originEnd = "closes without a word"
	closesAsHTTP10  originEnd = "speaks HTTP/1.0"
	lingers         originEnd = "closes when the client has"
)

func (d dice) httpScript(client, origin version) *httpScript {
	s := &httpScript{client: client, together: client != http10 && d.oneIn(5)}
	for left := pick(d, 1, 1, 2, 3, 4); left > 0; left-- {
		x := d.exchange(client, origin)
		// In a pipeline, an end would take the later requests with it.
		if !s.together || client.multiplexed() || left == 1 {
			d.addEnds(x, client, origin)
		}
		if s.together && client.multiplexed() && x.originEnd == closesAnnounced { // so would a GOAWAY, with this client
			x.originEnd = keepsOpen
		}
		s.exchanges = append(s.exchanges, x)
	}
	return s
}

// exchange returns one in which both messages go through, and the connection stays open.
func (d dice) exchange(client, origin version) *exchange {
	x := &exchange{
		method:    pick(d, "GET", "GET", "GET", "HEAD", "POST", "POST", "POST", "POST", "PUT", "PUT", "PATCH", "DELETE", "OPTIONS"),
		query:     pick(d, "", "", "?", "?a=1;b=%2F&c=%zz", "?q="+strings.Repeat("long", d.IntN(1200))),
		status:    pick(d, 200, 200, 200, 200, 200, 201, 204, 304, pick(d, 206, 302, 404, 407, 408, 421, 426, 500, 503, 599)),
		hints:     pick(d, 0, 0, 0, 0, 0, 1, 3),
		order:     readsFirst,
		originEnd: keepsOpen,
		thinks:    d.pause(),
		request:   d.message(),
		response:  d.message(),
	}
	if d.oneIn(4) {
		x.request.fields.Set("Cookie", "a=1; b=2; c")
		x.response.fields["Set-Cookie"] = []string{"a=1; Expires=Thu, 01 Jan 2099 00:00:00 GMT", "b=2"}
	}
	x.response.hidesTrailer = d.oneIn(4)
	if !x.hasResponseBody() {
		x.response.trailer = nil
		// Go's HTTP/2 client takes a 304 with a length for one that is cut off.
		mayDeclare := x.status != http.StatusNoContent && (x.status != http.StatusNotModified || client != http2 && origin != http2)
		x.response.declaresLength = x.response.declaresLength && mayDeclare
	}
	if client == http10 {
		x.request.trailer, x.request.declaresLength = nil, true
	}
	uploads := x.method[0] == 'P' || x.method != "HEAD" && x.request.body.size > 0 && d.oneIn(8)
	if !uploads {
		x.request.body, x.request.trailer = nil, nil
		return x
	}

	x.order = pick(d, readsFirst, readsFirst, readsFirst, answersFirst, duplex)
	if x.status == http.StatusRequestTimeout { // whose first try the proxy may give up
		x.order = readsFirst
	}
	x.expectsContinue = x.order == readsFirst && client != http10 && d.oneIn(4)
	// Against a large early answer, it would be up to the kernel's buffers whether such a client ever finishes.
	x.writesFirst = d.oneIn(2) && (x.order == readsFirst || x.response.body.size < 40<<10)
	if client == http2 && x.readsAfterRefusing() {
		x.status = http.StatusOK
	}
	return x
}

func (d dice) message() message {
	body := d.payload(d.size())
	m := message{fields: d.fields("X-Field-"), body: &body, declaresLength: d.oneIn(2), splitAt: pick(d, 0, 0, d.IntN(200))}
	m.chunks = pick(d, plainChunks, plainChunks, decoratedChunks, lateLineEnds)
	if d.oneIn(40) {
		for i := range d.IntN(300) {
			m.fields.Add(fmt.Sprint("X-Field-Many-", i), strings.Repeat("m", d.IntN(60)))
		}
	}
	if d.oneIn(5) {
		m.trailer = d.fields("X-Trailer-")
	}
	return m
}

func (d dice) fields(prefix string) http.Header {
	fields := http.Header{}
	for range 1 + d.IntN(4) {
		value := pick(d, "", "a, b", `"quoted;"`, "two  spaces\tand a tab", "caf\xe9", strconv.Itoa(d.Int()))
		if prefix == "X-Field-" && d.oneIn(20) {
			value = strings.Repeat("v", d.IntN(9000))
		}
		fields.Add(prefix+strconv.Itoa(d.IntN(4)), value)
	}
	return fields
}

// addEnds chooses how the exchange and its connections end.
func (d dice) addEnds(x *exchange, client, origin version) {
	x.asksToClose = d.oneIn(6)
	x.originEnd = pick(d, keepsOpen, keepsOpen, keepsOpen, keepsOpen, closesAnnounced, closesSilently, closesAsHTTP10)
	if x.originEnd == closesAsHTTP10 {
		x.response.trailer = nil
	}
	upload, download := x.request.body, x.response.body
	onlyResets := client.multiplexed() || origin.multiplexed() // a stream has no other way to break off
	switch d.IntN(14) {
	case 0, 1:
		if upload != nil {
			d.refuse(x, client)
		}
	case 2:
		if upload != nil && upload.size > 0 {
			d.cut(upload)
			upload.cut.reset = upload.cut.reset || upload.cut.abrupt && onlyResets
		}
	case 3, 4:
		if x.hasResponseBody() && download.size > 0 {
			d.cut(download)
			closeIsNoEnd := x.response.declaresLength && x.response.trailer == nil || x.originEnd != closesAsHTTP10 && client != http10
			download.cut.reset = download.cut.reset || !closeIsNoEnd || download.cut.abrupt && onlyResets
			x.writesFirst = x.writesFirst && x.order == readsFirst
		}
	case 5:
		x.leaves = x.order == readsFirst
	case 6:
		if upload != nil && d.oneIn(2) {
			d.refuse(x, client)
		}
		x.hangsUp = x.order == readsFirst || x.order == neverReads
	case 7, 8:
		x.halfCloses = !client.multiplexed()
		x.awaitsHalfClose = x.halfCloses && !origin.multiplexed() && x.order == readsFirst && d.oneIn(3)
	}
}

// refuse has the origin answer without reading. The answer is small, since the reset that may follow drops what is unsent.
func (d dice) refuse(x *exchange, client version) {
	size := d.IntN(500)
	x.response.body = &payload{size: size, writes: []write{{size: size}}}
	x.response.declaresLength, x.response.trailer = true, nil
	x.order, x.status = neverReads, pick(d, 200, 307, 401, 413)
	x.originEnd = pick(d, closesAnnounced, lingers)
	if client == http2 {
		x.request.trailer = nil // directly too, net/http ends the connection if one crosses its reset of the stream
	}
}

func (x *exchange) hasResponseBody() bool {
	return x.method != http.MethodHead && x.status != http.StatusNoContent && x.status != http.StatusNotModified
}

// readsAfterRefusing reports whether the origin wants an upload that Go's HTTP/2 client would stop.
func (x *exchange) readsAfterRefusing() bool {
	return (x.order == answersFirst || x.order == duplex) && x.status >= http.StatusMultipleChoices
}

func (x *exchange) uploadIsCut() bool { return x.request.body != nil && x.request.body.cut != nil }

// lengthIsKept reports whether the message has a Content-Length in every version. In HTTP/1 a trailer takes chunks.
func (m message) lengthIsKept() bool { return m.body != nil && m.declaresLength && m.trailer == nil }

func (m message) announcesTrailer() bool { return m.trailer != nil && !m.hidesTrailer }

func (m message) String() string {
	const format = "%v; declares length: %v; %d in the trailer, announced: %v; head split at %d; chunks: %s"
	return fmt.Sprintf(format, m.body, m.declaresLength, len(m.trailer), m.announcesTrailer(), m.splitAt, m.chunks)
}

func (s *httpScript) String() string {
	var text strings.Builder
	fmt.Fprint(&text, "together: ", s.together)
	for i, x := range s.exchanges {
		fmt.Fprintf(&text, "\n%d: %s, %d after %d hints; ", i, x.method, x.status, x.hints)
		fmt.Fprintf(&text, "the origin %s, thinks %v, %s", x.order, x.thinks, x.originEnd)
		flags := map[string]bool{
			"expects 100": x.expectsContinue, "writes first": x.writesFirst, "leaves": x.leaves, "origin hangs up": x.hangsUp,
			"asks to close": x.asksToClose, "half-closes": x.halfCloses, "origin awaits that": x.awaitsHalfClose,
		}
		maps.DeleteFunc(flags, func(_ string, set bool) bool { return !set })
		fmt.Fprintf(&text, " %q\n   request: %v\n   response: %v", slices.Sorted(maps.Keys(flags)), x.request, x.response)
	}
	return text.String()
}
