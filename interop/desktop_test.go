package interop

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// enterDesktop runs the test again on a throwaway copy of this machine, and returns true in that run. Its network has
// only loopback, its home folder is empty, and what it writes to the system's folders is lost when it ends. It needs the
// real root, since a user namespace has no second user and cannot copy up root's files.
func enterDesktop(t *testing.T) bool {
	need(t, "unshare", "ip", "mount")
	isInside := os.Getenv(binaryVariable) != "" && os.Getpid() == 1
	if isInside {
		setUpDesktop(t)
		return true
	}
	unshare := []string{"--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"}
	_, err := try(t, "unshare", append(unshare, "true")...)
	if err != nil {
		unavailable(t, "a mount namespace as root")
	}
	again := []string{os.Args[0], "-test.run=^" + t.Name() + "$", "-test.v"}
	cmd := exec.CommandContext(t.Context(), "unshare", slices.Concat(unshare, again)...)
	cmd.Env = []string{
		binaryVariable + "=" + binary, layersVariable + "=" + t.TempDir(), "CI=" + os.Getenv("CI"),
		"PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin",
	}
	output, err := cmd.CombinedOutput()
	t.Logf("on the desktop:\n%s", output)
	labtest.Check(t, err)
	if strings.Contains(string(output), "--- SKIP: "+t.Name()+" ") {
		t.SkipNow()
	}
	return false
}

// layersVariable names an empty folder, in which the desktop keeps its changes.
const layersVariable = "INTEROP_LAYERS"

func setUpDesktop(t *testing.T) {
	run(t, "ip", "link", "set", "lo", "up")
	layers := os.Getenv(layersVariable)
	run(t, "mount", "-n", "-t", "tmpfs", "none", layers)
	for _, dir := range writtenFolders(t) {
		upper, work := filepath.Join(layers, dir, "upper"), filepath.Join(layers, dir, "work")
		run(t, "mkdir", "-p", upper, work)
		run(t, "mount", "-n", "-t", "overlay", "-o", fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", dir, upper, work), "none", dir)
	}
	run(t, "install", binary, "/usr/local/bin/svcbproxy")
	binary = "/usr/local/bin/svcbproxy"
	for _, dir := range []string{"/run", "/tmp"} { // where the real machine's services have their sockets
		run(t, "mount", "-n", "-t", "tmpfs", "none", dir)
	}
	replaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
	replaceFile(t, "/etc/hosts", "127.0.0.1 localhost "+run(t, "uname", "-n"))
	home, err := os.MkdirTemp("/home", "desktop") //nolint:usetesting // it goes with the desktop, when no browser writes any more
	labtest.Check(t, err)
	t.Setenv("HOME", home)
}

// writtenFolders returns the top folders that the tests change. ca install writes to Java's store, which may be anywhere.
func writtenFolders(t *testing.T) []string {
	folders := []string{"/etc", "/usr", "/var", "/home"}
	const findJava = `home=$(java -XshowSettings:properties -version 2>&1 | sed -n 's/^ *java.home = //p')
		[ -z "$home" ] || realpath -m "$home/lib/security/cacerts" "$home/jre/lib/security/cacerts" | cut -d/ -f1,2`
	for folder := range strings.Lines(run(t, "sh", "-c", findJava)) {
		folders = append(folders, strings.TrimSpace(folder))
	}
	slices.Sort(folders)
	return slices.Compact(folders)
}

// replaceFile does not write through a link, which could lead out of the desktop.
func replaceFile(t *testing.T, path, content string) {
	labtest.Check(t, os.RemoveAll(path))
	labtest.Check(t, os.WriteFile(path, []byte(content), 0o644))
}
