//go:build !linux || 386

package relay

type pipePool struct{}

// prepareLink declines here, so every tunnel runs on goroutines.
func (*tunnel) prepareLink() (begin func()) { return nil }
