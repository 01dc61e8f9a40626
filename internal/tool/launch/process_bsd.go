//go:build unix && !linux

package launch

import "os/exec"

// dieWithParent does nothing, since macOS has no signal for the death of a parent.
func dieWithParent(*exec.Cmd) {}
