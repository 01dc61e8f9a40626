package svcbhttp

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// An Error is a failure to send a request or to connect. It is a [net.Error].
//
// Through it, [errors.Is] and [errors.As] find the cause, such as [svcbresolve.ErrNotFound], an errno or a
// [*tls.CertificateVerificationError]. They also find a [*net.DNSError] or a [*net.OpError] where package net gives one.
type Error struct {
	// Origin is what was asked for. It is zero if that could not be read, and has no scheme after DialContext.
	Origin svcbresolve.Origin
	// Reason is the kind of failure, as svcbproxy's log names it: "no_such_host", "refused", "certificate" and so on.
	Reason string
	// Err is the cause. If several endpoints failed, it is the failure that says the most.
	Err error

	network string // set if no connection was made
}

// newError returns what to report when a step under ctx has failed. network is empty if there was a connection.
func newError(ctx context.Context, origin svcbresolve.Origin, network string, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return &Error{Origin: origin, Reason: fault.From(err, fault.Internal).Reason, Err: err, network: network}
}

// invalid returns the error for a request or an address that cannot be used.
func invalid(origin svcbresolve.Origin, err error) error {
	return &Error{Origin: origin, Reason: fault.BadRequest.Reason, Err: err}
}

func (e *Error) Error() string { return "svcbhttp: " + e.Err.Error() }

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// Timeout reports whether a look-up or a connection took too long.
func (e *Error) Timeout() bool { return e.isKind(fault.Timeout, fault.DNSTimeout) }

// Temporary is Timeout. It is here for [net.Error].
func (e *Error) Temporary() bool { return e.Timeout() }

// Is makes a time-out match [context.DeadlineExceeded], as those of package net do, and a server that answers TLS with
// plain HTTP match [http.ErrSchemeMismatch].
func (e *Error) Is(target error) bool {
	switch target {
	case context.DeadlineExceeded:
		return e.Timeout()
	case http.ErrSchemeMismatch:
		record, ok := errors.AsType[tls.RecordHeaderError](e.Err)
		return ok && string(record.RecordHeader[:]) == "HTTP/"
	}
	return false
}

// As gives the errors of package net to code that was written for [http.Transport].
func (e *Error) As(target any) bool {
	dnsFailed := e.isKind(fault.NoSuchHost, fault.DNSFailed, fault.DNSTimeout)
	dialFailed := dnsFailed || e.isKind(fault.NoEndpoint, fault.NoRoute, fault.Refused, fault.Timeout)
	switch target := target.(type) {
	case **net.DNSError:
		if dnsFailed {
			*target = e.dnsError()
			return true
		}
	case **net.OpError:
		if dialFailed && e.network != "" {
			*target = &net.OpError{Op: "dial", Net: e.network, Err: e}
			return true
		}
	}
	return false
}

func (e *Error) dnsError() *net.DNSError {
	notFound := e.isKind(fault.NoSuchHost)
	return &net.DNSError{
		UnwrapErr:   e.Err,
		Err:         e.Err.Error(),
		Name:        e.Origin.Host,
		IsNotFound:  notFound,
		IsTimeout:   e.Timeout(),
		IsTemporary: !notFound,
	}
}

func (e *Error) isKind(kinds ...*fault.Kind) bool {
	return slices.ContainsFunc(kinds, func(kind *fault.Kind) bool { return kind.Reason == e.Reason })
}
