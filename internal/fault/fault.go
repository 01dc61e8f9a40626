// Package fault is the proxy's one error type. An error's Kind says how HTTP and SOCKS report it to the client, and
// what the log and the metrics call it.
package fault

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Kind is a class of failure.
type Kind struct {
	Reason      string // in the log and the metrics
	Status      int    // HTTP
	ProxyStatus string // RFC 9209 §2.3
	SOCKS       byte   // RFC 1928 §6
}

// statusClientGone is never sent, since there is nobody to send it to.
const statusClientGone = 499

// The reply codes of SOCKS5 (RFC 1928 §6).
const (
	socksFailure            = 1
	socksNotAllowed         = 2
	socksNetworkUnreachable = 3
	socksHostUnreachable    = 4
	socksRefused            = 5
	socksTTLExpired         = 6
	socksBadCommand         = 7
)

// The kinds.
var (
	BadRequest      = &Kind{"bad_request", http.StatusBadRequest, "http_request_error", socksFailure}
	HeadTooLarge    = &Kind{"head_too_large", http.StatusRequestHeaderFieldsTooLarge, "http_request_error", socksFailure}
	SlowClient      = &Kind{"client_timeout", http.StatusRequestTimeout, "http_request_error", socksFailure}
	Misdirected     = &Kind{"misdirected", http.StatusMisdirectedRequest, "http_request_error", socksNotAllowed}
	Unsupported     = &Kind{"unsupported", http.StatusNotImplemented, "http_request_error", socksBadCommand}
	ClientTLS       = &Kind{"tls", http.StatusBadRequest, "http_request_error", socksFailure}
	ClientGone      = &Kind{"client_gone", statusClientGone, "http_request_error", socksFailure}
	Unauthenticated = &Kind{"unauthenticated", http.StatusProxyAuthRequired, "http_request_denied", socksNotAllowed}
	Denied          = &Kind{"denied", http.StatusForbidden, "http_request_denied", socksNotAllowed}
	AddressDenied   = &Kind{"address_denied", http.StatusForbidden, "destination_ip_prohibited", socksNotAllowed}
	RateLimited     = &Kind{"rate_limited", http.StatusTooManyRequests, "http_request_denied", socksNotAllowed}
	Overloaded      = &Kind{"overloaded", http.StatusServiceUnavailable, "connection_limit_reached", socksFailure}
	Loop            = &Kind{"loop", http.StatusLoopDetected, "proxy_loop_detected", socksNotAllowed}
	Cancelled       = &Kind{"cancelled", http.StatusTemporaryRedirect, "proxy_internal_response", socksFailure}

	NoSuchHost = &Kind{"no_such_host", http.StatusBadGateway, "dns_error", socksHostUnreachable}
	DNSFailed  = &Kind{"dns_failed", http.StatusBadGateway, "dns_error", socksHostUnreachable}
	DNSTimeout = &Kind{"dns_timeout", http.StatusGatewayTimeout, "dns_timeout", socksTTLExpired}

	NoEndpoint  = &Kind{"no_endpoint", http.StatusBadGateway, "destination_unavailable", socksHostUnreachable}
	NoRoute     = &Kind{"no_route", http.StatusBadGateway, "destination_ip_unroutable", socksNetworkUnreachable}
	Refused     = &Kind{"refused", http.StatusBadGateway, "connection_refused", socksRefused}
	Timeout     = &Kind{"timeout", http.StatusGatewayTimeout, "connection_timeout", socksTTLExpired}
	Certificate = &Kind{"certificate", http.StatusBadGateway, "tls_certificate_error", socksFailure}
	TLS         = &Kind{"tls", http.StatusBadGateway, "tls_protocol_error", socksFailure}
	Parent      = &Kind{"parent", http.StatusBadGateway, "destination_unavailable", socksFailure}

	Terminated  = &Kind{"terminated", http.StatusBadGateway, "connection_terminated", socksFailure}
	BadResponse = &Kind{"bad_response", http.StatusBadGateway, "http_protocol_error", socksFailure}
	Idle        = &Kind{"idle", http.StatusGatewayTimeout, "connection_read_timeout", socksTTLExpired}
	Revoked     = &Kind{"revoked", http.StatusForbidden, "http_request_denied", socksNotAllowed}
	Expired     = &Kind{"expired", http.StatusGatewayTimeout, "http_response_timeout", socksTTLExpired}
	Shutdown    = &Kind{"shutdown", http.StatusServiceUnavailable, "proxy_internal_response", socksFailure}
	Internal    = &Kind{"internal", http.StatusInternalServerError, "proxy_internal_error", socksFailure}
)

// An Error is a failure of some kind. Its text goes to the client and the log, so it must hold no secret.
type Error struct {
	*Kind
	Err  error
	Rule string // the policy rule that denied the request, if one did

	Addr    netip.Addr // the address that the rule denied, if it was one
	Setting string     // the setting that refused the client, if one did, as its flag is named

	RequestID  string        // for the client to quote; set once the failure is in the log
	RetryAfter time.Duration // how long a client that is rate-limited has to wait, if that is known
}

// BySetting notes which setting has refused the client, and returns e.
func (e *Error) BySetting(name string) *Error {
	e.Setting = name
	return e
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Line returns the error as one printable line of bounded length.
func (e *Error) Line() string { return textfile.Printable(fmt.Sprintf("%.500s", e.Error())) }

// Errorf returns an error of this kind.
func (k *Kind) Errorf(format string, args ...any) *Error {
	return &Error{Kind: k, Err: fmt.Errorf(format, args...)}
}

// Has reports whether err is of this kind.
func (k *Kind) Has(err error) bool {
	return err != nil && From(err, Internal).Kind == k
}

// From returns err as an Error, or nil if it is nil. One that it cannot classify gets the fallback kind.
func From(err error, fallback *Kind) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{Kind: e.Kind, Err: err, Rule: e.Rule, Addr: e.Addr, Setting: e.Setting, RetryAfter: e.RetryAfter}
	}
	if kind := classify(err); kind != nil {
		return &Error{Kind: kind, Err: err}
	}
	return &Error{Kind: fallback, Err: err}
}

// classify returns the kind of an error from the resolver, the network or TLS, or nil if it knows none.
func classify(err error) *Kind {
	errno, _ := errors.AsType[syscall.Errno](err)
	netErr, isNet := errors.AsType[net.Error](err)
	timedOut := isNet && netErr.Timeout()
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	dnsFailed := errors.Is(err, svcbresolve.ErrLookupFailed) || errors.Is(err, svcbresolve.ErrProtectedLookupFailed)
	switch {
	case errnoKinds[errno] == Overloaded, errors.Is(err, dnscache.ErrBusy):
		return Overloaded
	case errors.Is(err, svcbresolve.ErrNotFound):
		return NoSuchHost
	case dnsFailed && timedOut:
		return DNSTimeout
	case dnsFailed:
		return DNSFailed
	case badCertificate:
		return Certificate
	case timedOut:
		return Timeout
	case errors.Is(err, context.Canceled):
		return ClientGone
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return Terminated
	}
	return errnoKinds[errno]
}

// NoLocalRoute reports whether a dial failed before a packet left, as to IPv6 from a machine without it.
func NoLocalRoute(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errnoKinds[errno] == NoRoute && errno != errHostUnreachable
}

// DatagramLost reports whether an error of a UDP socket is about one datagram only: it was too large for the path, or
// a queue was full.
func DatagramLost(err error) bool {
	return errors.Is(err, errMessageTooLong) || errors.Is(err, errNoBufferSpace)
}
