package differential

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// exceptedFields may be added to a message, or changed.
var exceptedFields = map[string]string{
	"Via":               "a proxy must add it (RFC 9110 §7.6.3)",
	"Date":              "a proxy must add it to a response that has none (RFC 9110 §6.6.1)",
	"Alt-Used":          "it tells the origin which of its endpoints was used (RFC 9460 §9.4)",
	"Connection":        "it belongs to one hop",
	"Transfer-Encoding": "each hop has its own framing",
	"Trailer":           "likewise",
	"Content-Length":    "likewise; one that the script declares is compared",
	"Expect":            "each hop may answer it; a client that waits for 100 must get one",
}

// An exception is a difference that the proxy is allowed.
type exception struct {
	reason  string
	applies func(r route, d difference) bool
}

var exceptions = []exception{
	{"an idempotent request is sent once more if a pooled connection ends with no answer or a 408 (RFC 9110 §9.2.2)", isRepeat},
	{"net/http cannot half-close an HTTP/2 stream, so after the server's end a client may pause for half a second", isLateInTunnel},
	{"likewise, after a complete response an HTTP/2 upload of unknown length may pause for 2 seconds", isLateUpload},
	{"an upload may pause for 5 seconds after the origin has refused it and said that it closes", isDeclinedUpload},
	{"an early refusal over HTTP/2 or HTTP/3 gets Connection: close, which ends a pipeline (RFC 9112 §9.3.2)", isBehindRefusal},
	{"HTTP/1.1 cannot carry both a length and a trailer, and the length wins if the trailer was not announced", isHiddenTrailer},
	{"in a tunnel, as directly, a client that is still writing may meet the reset of an origin that closes unread", isResetInTunnel},
	{"in TLS a half-close is a record, so an origin that closes without reading it sends a reset", isResetAfterAlert},
	{"an idempotent request moves to a new connection if a shared one is silent for seconds", isRepeatAfterSilence},
}

func isRepeat(_ route, d difference) bool {
	if d.aspect != arrivals || !d.repeated {
		return false
	}
	x := d.exchange
	unanswered := x.hangsUp || x.response.body.cutAbruptly()
	mayBeIdleClose := x.status == http.StatusRequestTimeout && x.hints == 0
	return (unanswered || mayBeIdleClose) && x.isIdempotent()
}

func (x *exchange) isIdempotent() bool {
	return x.method != http.MethodPost && x.method != http.MethodPatch
}

func isLateInTunnel(r route, d difference) bool {
	if r.client != http2 || d.aspect != bytesAtServer || !strings.HasPrefix(d.got, brokenOff) {
		return false
	}
	serverEndsFirst := d.tunnel.server.waits != forTheEnd
	return serverEndsFirst && d.took >= 500*time.Millisecond
}

func isBehindRefusal(r route, d difference) bool {
	if d.script == nil || !d.script.together || r.client != http11 || !r.origin.multiplexed() {
		return false
	}
	return slices.ContainsFunc(d.script.exchanges[:d.index], (*exchange).readsAfterRefusing)
}

func isHiddenTrailer(r route, d difference) bool {
	if d.aspect != responseTrailer || d.got != "" || r.client != http11 || !r.origin.multiplexed() {
		return false
	}
	return d.exchange.response.declaresLength && d.exchange.response.hidesTrailer
}

func isResetInTunnel(r route, d difference) bool {
	if r.kind != steeredKind || r.client != http11 {
		return false
	}
	x := d.exchange
	return x != nil && x.order == neverReads && x.originEnd == closesAnnounced && x.writesFirst
}

func isResetAfterAlert(r route, d difference) bool {
	cutOff := d.aspect == responseBody && strings.HasPrefix(d.got, brokenOff) || d.aspect == responseTrailer && d.got == ""
	if !cutOff || r.origin != http11 || r.kind == plainKind {
		return false
	}
	passedOn := r.kind == steeredKind || d.took >= 500*time.Millisecond
	return d.exchange.halfCloses && passedOn && d.exchange.originEnd != keepsOpen
}

// The rest take a pause that no script has, so only a very busy machine meets them.

func isRepeatAfterSilence(r route, d difference) bool {
	ofFirstTry := d.aspect == arrivals || d.aspect == requestBody || d.aspect == requestTrailer
	return r.origin.multiplexed() && d.repeated && ofFirstTry && d.exchange.isIdempotent() && d.took >= 2*time.Second
}

func isLateUpload(r route, d difference) bool {
	return r.client == http2 && losesEarlyAnsweredUpload(d) && !d.exchange.request.declaresLength && d.took >= 2*time.Second
}

func isDeclinedUpload(_ route, d difference) bool {
	return losesEarlyAnsweredUpload(d) && d.exchange.readsAfterRefusing() && d.took >= 5*time.Second
}

func losesEarlyAnsweredUpload(d difference) bool {
	lost := d.aspect == requestBody && strings.HasPrefix(d.got, brokenOff) || d.aspect == requestTrailer && d.got == ""
	return lost && d.exchange.order != readsFirst
}
