package core

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// This file has the fields that every proxy has to change as a message passes (RFC 9110 §7.6). All others keep their
// spelling, their order and their values.

// A hop is this proxy as Via names it, after each version of HTTP in which a message can arrive.
type hop map[string]string

func newHop(pseudonym string) hop {
	h := hop{}
	for _, version := range []string{"1.0", "1.1", "2", "3"} {
		h[version] = version + " " + pseudonym
	}
	return h
}

// rewriteRequest readies a request's fields for the next hop. protocols are those to switch to, if any.
func (h hop) rewriteRequest(req *message.Request, protocols string, intercepted bool) {
	header := &req.Header
	keep := make([]string, 0, 4)
	var options []string // for Connection
	if protocols != "" {
		header.Set("Upgrade", protocols)
		keep, options = append(keep, "Upgrade"), append(options, "Upgrade")
	}
	if header.HasToken("TE", "trailers") { // without which gRPC does not work
		header.Set("TE", "trailers")
		keep, options = append(keep, "TE"), append(options, "TE") // RFC 9110 §10.1.4
	}
	if req.Version == "1.0" && header.HasToken("Expect", "100-continue") { // to be ignored (RFC 9110 §10.1.1)
		header.Del("Expect")
	}
	if intercepted && authorizesAtOrigin(*header) {
		keep = append(keep, "Proxy-Authorization")
	}
	removeHopByHop(header, keep, options)
	header.Add("Via", h[req.Version])
}

// authorizesAtOrigin reports whether Proxy-Authorization, inside the client's TLS, is for a gateway in front of the origin.
// Basic credentials may be ours, which never go on.
func authorizesAtOrigin(header message.Header) bool {
	fields := header.Values("Proxy-Authorization")
	return len(fields) == 1 && !strings.HasPrefix(strings.ToLower(fields[0]), "basic")
}

// rewriteResponse readies the fields of a response, interim or final, for the client.
func (h hop) rewriteResponse(resp *message.Response, intercepted bool) {
	keep := make([]string, 0, 4)
	var options []string                                                                      // for Connection
	namesProtocols := resp.Status == http.StatusUpgradeRequired && resp.Header.Has("Upgrade") // RFC 9110 §15.5.22
	if resp.Status == http.StatusSwitchingProtocols || namesProtocols {
		keep, options = append(keep, "Upgrade"), append(options, "Upgrade")
	}
	if intercepted { // they come from a gateway in front of the origin
		keep = append(keep, "Proxy-Authenticate", "Proxy-Authentication-Info")
	}
	removeHopByHop(&resp.Header, keep, options)
	if resp.Status >= http.StatusOK && !resp.Header.Has("Date") { // RFC 9110 §6.6.1
		resp.Header.Add("Date", message.Now())
	}
	resp.Header.Add("Via", h[resp.Version])
}

// removeHopByHop removes the fields of the last hop, except those in keep, and gives Connection the options of the next.
func removeHopByHop(header *message.Header, keep, options []string) {
	if options == nil {
		header.RemoveHopByHop(keep...)
		return
	}
	header.RemoveHopByHop(append(keep, "Connection")...)
	header.Set("Connection", strings.Join(options, ", "))
}

// promiseConnectionLogins tells a client that its login will stay with its connection, without which it must not use NTLM
// or Negotiate through a proxy (RFC 4559 §6).
func promiseConnectionLogins(resp *message.Response) {
	resp.Header.Set("Proxy-Support", "Session-Based-Authentication")
	resp.Header.Add("Connection", "Proxy-Support")
}

// offeredProtocols returns the protocols that a request asks to switch to. HTTP/2 and TLS are left out: after those,
// the connection would carry requests that policy never saw.
func offeredProtocols(req *message.Request) string {
	asksToSwitch := req.Header.Has("Upgrade") && req.Header.HasToken("Connection", "upgrade")
	if !asksToSwitch || req.Version != "1.1" {
		return ""
	}
	var protocols []string
	for protocol := range req.Header.Tokens("Upgrade") {
		switch protocolName(protocol) {
		case "h2c", "h2", "http", "tls":
		default:
			protocols = append(protocols, protocol)
		}
	}
	return strings.Join(protocols, ", ")
}

// protocolName returns a protocol in Upgrade without its version.
func protocolName(protocol string) string {
	name, _, _ := strings.Cut(strings.ToLower(protocol), "/")
	return name
}

// switchesAsOffered reports whether a 101 names only protocols that were offered (RFC 9110 §7.8). Some name none.
func switchesAsOffered(req *message.Request, resp *message.Response) bool {
	offered := map[string]bool{}
	for protocol := range req.Header.Tokens("Upgrade") {
		offered[protocolName(protocol)] = true
	}
	for protocol := range resp.Header.Tokens("Upgrade") {
		if !offered[protocolName(protocol)] {
			return false
		}
	}
	return true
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
