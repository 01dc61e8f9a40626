//go:build !linux || 386

package relay

type pipePool struct{}

// prepareEventCopier returns nil on this system, so every tunnel runs on goroutines.
func (*tunnel) prepareEventCopier(_, _ []byte) (start func()) { return nil }
