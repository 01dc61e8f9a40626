package svcbhttp

// This file turns a request of net/http into a message, by the rules of http.Transport.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// defaultUserAgent is that of net/http, so that servers treat a program as they did with http.Transport.
const defaultUserAgent = "Go-http-client/1.1"

var defaultPorts = map[string]uint16{"http": 80, "https": 443}

// framingFields come from a request's other members, whatever its Header says.
var framingFields = []string{"Content-Length", "Transfer-Encoding", "Trailer"}

func originOf(u *url.URL) (svcbresolve.Origin, error) {
	switch {
	case u == nil:
		return svcbresolve.Origin{}, errors.New("nil Request.URL")
	case defaultPorts[u.Scheme] == 0:
		return svcbresolve.Origin{}, fmt.Errorf("unsupported protocol scheme %q", u.Scheme)
	case u.Host == "":
		return svcbresolve.Origin{}, errors.New("no Host in request URL")
	}
	authority := u.Host
	if u.Hostname() == "" {
		authority = "localhost" + authority // as package net reads ":8080"
	}
	host, port, err := hostname.Split(authority, defaultPorts[u.Scheme])
	if err != nil {
		return svcbresolve.Origin{}, err
	}
	return svcbresolve.Origin{Scheme: u.Scheme, Host: host, Port: port}, nil
}

// newMessage returns the head of a request whose URL has an origin.
func newMessage(req *http.Request) (message.Request, error) {
	if err := checkRequest(req); err != nil {
		return message.Request{}, err
	}
	host, err := httpguts.PunycodeHostPort(cmp.Or(req.Host, req.URL.Host))
	if err != nil || !httpguts.ValidHostHeader(host) {
		return message.Request{}, errors.New("invalid Host header")
	}
	target := targetOf(req)
	if !message.ValidTarget(target) {
		return message.Request{}, errors.New("the URL has a space or a control character that is not escaped")
	}
	method := cmp.Or(req.Method, http.MethodGet)
	return message.Request{Method: method, Target: target, Host: host, Version: "1.1", Header: headerOf(req)}, nil
}

// targetOf takes the request's own host out of an opaque URL. That gives the absolute form, which only HTTP/1 could carry.
func targetOf(req *http.Request) string {
	target := req.URL.RequestURI()
	for _, host := range []string{req.Host, req.URL.Host} {
		rest, found := strings.CutPrefix(target, req.URL.Scheme+"://"+host)
		hostEnds := rest == "" || rest[0] == '/' || rest[0] == '?'
		if found && hostEnds {
			return "/" + strings.TrimPrefix(rest, "/")
		}
	}
	return target
}

func checkRequest(req *http.Request) error {
	switch {
	case req.Header == nil:
		return errors.New("nil Request.Header")
	case req.Method != "" && !httpguts.ValidHeaderFieldName(req.Method):
		return fmt.Errorf("invalid method %q", req.Method)
	case req.Method == http.MethodConnect:
		return fmt.Errorf("method CONNECT: %w", errors.ErrUnsupported)
	case req.Body == nil && req.ContentLength != 0:
		return fmt.Errorf("Request.ContentLength=%d with nil Body", req.ContentLength)
	}
	for name := range req.Trailer {
		if slices.Contains(framingFields, http.CanonicalHeaderKey(name)) {
			return fmt.Errorf("invalid trailer field name %q", name)
		}
	}
	return cmp.Or(checkFields("header", req.Header), checkFields("trailer", req.Trailer))
}

// checkFields does not quote a value, which may be a secret.
func checkFields(section string, fields http.Header) error {
	for name, values := range fields {
		if !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("invalid %s field name %q", section, name)
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return fmt.Errorf("invalid %s field value for %q", section, name)
			}
		}
	}
	return nil
}

func headerOf(req *http.Request) message.Header {
	header := message.FromHTTP(req.Header)
	header.Del("Host")
	for _, name := range framingFields {
		header.Del(name)
	}

	_, namesAgent := req.Header["User-Agent"]
	switch agent := header.Get("User-Agent"); {
	case agent != "":
		header.Set("User-Agent", agent) // only the first
	case namesAgent:
		header.Del("User-Agent")
	default:
		header.Set("User-Agent", defaultUserAgent)
	}

	if req.Close && !header.HasToken("Connection", "close") && !asksToSwitch(header) {
		header.Add("Connection", "close")
	}
	if len(req.Trailer) > 0 && hasBody(req) {
		header.Add("Trailer", strings.Join(slices.Sorted(maps.Keys(req.Trailer)), ","))
	}
	return header
}

func asksToSwitch(header message.Header) bool {
	return header.Has("Upgrade") && header.HasToken("Connection", "upgrade")
}

// mayAskForGzip is false where the caller has chosen a coding, and where there would be no whole content to decode.
func mayAskForGzip(msg *message.Request) bool {
	return msg.Header.Get("Accept-Encoding") == "" && msg.Header.Get("Range") == "" && msg.Method != http.MethodHead
}

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

// lengthOf returns the length to declare for a request that has a body.
func lengthOf(req *http.Request) int64 {
	if req.ContentLength <= 0 || slices.Contains(req.TransferEncoding, "chunked") {
		return message.Unknown
	}
	return req.ContentLength
}

// lengthWithoutBody declares zero where many servers insist on a length.
func lengthWithoutBody(method string) int64 {
	switch method {
	case http.MethodPost, http.MethodPut, http.MethodPatch:
		return 0
	}
	return message.Unknown
}

// usuallyLacksBody reports whether servers may be confused by a body, even an empty one.
func usuallyLacksBody(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodOptions, "PROPFIND", "SEARCH":
		return true
	}
	return false
}
