//go:build !linux || 386

package relay

type pipePool struct{}

// This system has no event copier, so every tunnel runs on goroutines.

func (*tunnel) prepareEventCopier(_, _ []byte) {}
func (*tunnel) startEventCopier()              {}
