package inbound

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/core"
)

// How long an upload may stand still once its response is complete. The idle clock bounds all others.
const (
	refusedStreamSilence  = 100 * time.Millisecond // most HTTP/2 clients stop sending when they are refused
	openStreamSilence     = 2 * time.Second        // one with no length may be waiting for the end of the response
	declinedUploadSilence = 5 * time.Second        // over HTTP/1, to an origin that has said that it will not read on
)

// awaitUpload returns when uploaded is closed, or when the request has not moved for silence, unless that is zero.
func awaitUpload(ctx context.Context, req *core.Request, uploaded <-chan struct{}, silence time.Duration) {
	ticks := time.Tick(silence) // nil for zero
	for {
		before := req.Progress()
		select {
		case <-uploaded:
			return
		case <-ctx.Done():
			return
		case <-ticks:
			if req.Progress() == before {
				return
			}
		}
	}
}
