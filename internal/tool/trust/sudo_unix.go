//go:build unix

package trust

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// A sudoUser is the user who started this process through sudo.
type sudoUser struct{ credential syscall.Credential }

// becomeSudoUser takes on the rights and the home of the user who called sudo, if one did. Root stays the real user, so
// that start can still run the system store's tools.
func becomeSudoUser() (*sudoUser, error) {
	id := os.Getenv("SUDO_UID")
	// A shell from "sudo -i" has the variables too. The proxy that is started there uses root's CA, and so must this.
	command := os.Getenv("SUDO_COMMAND")
	isOurSudo := command == "" || slices.Contains(strings.Fields(command), "ca")
	if os.Geteuid() != 0 || id == "" || id == "0" || !isOurSudo {
		return nil, nil
	}
	caller, err := adoptUser(id)
	if err != nil {
		return nil, fmt.Errorf("cannot act for the user who called sudo: %w. Run this without sudo: it calls sudo where it must", err)
	}
	return caller, nil
}

func adoptUser(id string) (*sudoUser, error) {
	account, err := user.LookupId(id)
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return nil, err
	}
	if err := errors.Join(syscall.Setgroups([]int{gid}), syscall.Setegid(gid), syscall.Seteuid(uid)); err != nil {
		return nil, err
	}
	// sudo -E keeps the user's HOME, which need not be the account's.
	if !isOwnedBy(os.Getenv("HOME"), uid) {
		err = os.Setenv("HOME", account.HomeDir)
	}
	return &sudoUser{syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, err
}

func isOwnedBy(path string, uid int) bool {
	var stat syscall.Stat_t
	return syscall.Stat(path, &stat) == nil && int(stat.Uid) == uid
}

// start starts a program wholly as the user, or as root. With a nil sudoUser it runs as this process does.
func (u *sudoUser) start(cmd *exec.Cmd, asRoot bool) error {
	if u == nil {
		return cmd.Start()
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &u.credential}
	if asRoot {
		cmd.SysProcAttr.Credential = &syscall.Credential{}
		cmd.Env = append(os.Environ(), "HOME=/") // so that it leaves nothing of root's in the user's home
	}
	if err := syscall.Seteuid(0); err != nil { // only root may choose a child's user
		return err
	}
	startErr := cmd.Start()
	return errors.Join(startErr, syscall.Seteuid(int(u.credential.Uid)))
}
