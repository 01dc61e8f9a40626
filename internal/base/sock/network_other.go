//go:build !linux || 386

package sock

// NewNetwork returns the fastest Network that this system has.
func NewNetwork() (network Network, whyPortable error) { return Portable{}, nil }
