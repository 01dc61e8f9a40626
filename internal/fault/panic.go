package fault

import (
	"log/slog"
	"runtime/debug"
)

// Contain is deferred to keep a panic from ending the process. It logs the stack, and passes an error to report,
// which should end the connection that the goroutine served.
func Contain(report func(error)) {
	if value := recover(); value != nil {
		slog.Error("panic", "value", value, "stack", string(debug.Stack()))
		report(Internal.Errorf("internal error"))
	}
}
