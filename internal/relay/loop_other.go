//go:build !linux

package relay

// loops adopts nothing here, so every tunnel runs on goroutines.
type loops struct{}

func startLoops() loops         { return loops{} }
func (loops) adopt(Tunnel) bool { return false }
func (loops) close()            {}
