package core

import (
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// This file has the fields that every proxy has to change as a message passes (RFC 9110 §7.6).

// rewriteForNextHop readies the fields of a message that arrived in that version of HTTP. protocols are those to switch
// to, if any.
func (f *Forwarder) rewriteForNextHop(header http.Header, version, protocols string) {
	message.RemoveHopByHop(header)
	header["Via"] = append(header["Via"], version+" "+f.pseudonym)
	if protocols != "" {
		header["Connection"] = []string{"Upgrade"}
		header["Upgrade"] = []string{protocols}
	}
}

// offeredProtocols returns the protocols that a request asks to switch to. HTTP/2 and TLS are left out: after those,
// the connection would carry requests that policy never saw.
func offeredProtocols(req *message.Request) string {
	asksToSwitch := req.Header["Upgrade"] != nil && httpguts.HeaderValuesContainsToken(req.Header["Connection"], "upgrade")
	if !asksToSwitch || req.Version != "1.1" || req.Body != nil {
		return ""
	}
	var protocols []string
	for protocol := range message.Tokens(req.Header["Upgrade"]) {
		name, _, _ := strings.Cut(strings.ToLower(protocol), "/")
		switch name {
		case "h2c", "h2", "http", "tls":
		default:
			protocols = append(protocols, protocol)
		}
	}
	return strings.Join(protocols, ", ")
}

// applyMaxForwards counts Max-Forwards down, and answers the request if it may go no further (RFC 9110 §7.6.2).
func applyMaxForwards(req *message.Request) *message.Response {
	if req.Method != http.MethodOptions && req.Method != http.MethodTrace {
		return nil
	}
	left, err := strconv.ParseUint(req.Header.Get("Max-Forwards"), 10, 32)
	switch {
	case err != nil:
		return nil
	case left > 0:
		req.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
		return nil
	case req.Method == http.MethodTrace:
		return message.Text(http.StatusNotImplemented, Name+" does not echo requests")
	}
	return message.Text(http.StatusOK, Name)
}
