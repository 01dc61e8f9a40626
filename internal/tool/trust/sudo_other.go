//go:build !unix

package trust

import "os/exec"

// A sudoUser is never there on Windows, where an elevated process keeps its user.
type sudoUser struct{}

func becomeSudoUser() (*sudoUser, error) { return nil, nil }

func (*sudoUser) start(cmd *exec.Cmd, _ bool) error { return cmd.Start() }

func isOwnedBy(string, int) bool { return false }
