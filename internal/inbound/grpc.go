package inbound

import (
	"net/http"
	"net/url"

	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// explainToGRPC moves a refusal's line from its body, which no gRPC client shows, to the call's status. That makes it what
// gRPC calls a Trailers-Only response.
func explainToGRPC(resp *message.Response, failure *fault.Error) {
	resp.Length, resp.Body = 0, nil
	resp.Header.Set("Content-Type", "application/grpc")
	resp.Header.Set("Grpc-Status", grpcCode(failure.Status))
	resp.Header.Set("Grpc-Message", url.PathEscape(core.Name+": "+failure.Line()))
}

// grpcCode returns the code that a gRPC client would itself make of an HTTP status, so its retries stay as they are.
func grpcCode(status int) string {
	const unknown, permissionDenied, internal, unavailable = "2", "7", "13", "14"
	switch status {
	case http.StatusBadRequest:
		return internal
	case http.StatusForbidden:
		return permissionDenied
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return unavailable
	}
	return unknown
}
