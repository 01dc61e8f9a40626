package confine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// resolverSockets are where, below /run, a daemon would look a name up for the command.
var resolverSockets = []string{
	"nscd", ".nscd_socket", // glibc's cache
	"systemd/resolve",       // systemd-resolved, by Varlink
	"avahi-daemon", "mdnsd", // multicast DNS
	"dbus", // the system bus, on which systemd-resolved and Avahi answer too
}

// unshareMounts gives the thread a mount namespace, in which the machine's later mounts still appear. Package syscall would
// cut those off, and with them an automounted home.
func unshareMounts() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	return mount("", "/", "", unix.MS_REC|unix.MS_SLAVE)
}

// hideResolvers takes resolverSockets out of the command's view.
func hideResolvers() error {
	workDir, _ := unix.Getwd() // one that has been removed leads nowhere
	for _, dir := range runDirs() {
		if err := rebuildWithout(dir, resolverSockets); err != nil {
			return err
		}
		if !strings.HasPrefix(workDir+"/", dir+"/") {
			continue
		}
		if err := os.Chdir(workDir); err != nil { // or a relative path would lead into the old directory
			return err
		}
	}
	return nil
}

// runDirs returns /run, and /var/run if that is not the usual link to it.
func runDirs() []string {
	info, err := os.Lstat("/var/run")
	if err == nil && info.IsDir() {
		return []string{"/run", "/var/run"}
	}
	return []string{"/run"}
}

// rebuildWithout covers dir with a directory that has all of its entries but the hidden paths. A mount on each of those
// would do less: it cannot be made before the daemon has started, and it is lost when the daemon starts again.
func rebuildWithout(dir string, hidden []string) error {
	original, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer original.Close()
	if err := mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV); err != nil {
		return err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return err
	}
	return mirror(pathOf(original), dir, hidden)
}

// mirror makes the entries of one directory appear in another, except for the hidden paths.
func mirror(from, to string, hidden []string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if slices.Contains(hidden, entry.Name()) {
			continue
		}
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		err := mirrorEntry(source, target, entry.Type(), below(entry.Name(), hidden))
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // an entry may have gone since the listing
			return err
		}
	}
	return nil
}

func mirrorEntry(source, target string, kind fs.FileMode, hidden []string) (err error) {
	switch kind {
	case fs.ModeSymlink:
		link, err := os.Readlink(source)
		if err != nil {
			return err
		}
		return os.Symlink(link, target)
	case fs.ModeDir:
		err = os.Mkdir(target, 0o755)
	default:
		err = os.WriteFile(target, nil, 0o644)
	}
	if err != nil {
		return err
	}
	if kind.IsDir() && len(hidden) > 0 {
		return mirror(source, target, hidden)
	}
	return mount(source, target, "", unix.MS_BIND|unix.MS_REC)
}

// below returns the paths that lie below dir, relative to it.
func below(dir string, paths []string) (rest []string) {
	for _, path := range paths {
		if relative, ok := strings.CutPrefix(path, dir+"/"); ok {
			rest = append(rest, relative)
		}
	}
	return rest
}

// replaceEtcFiles mounts etcFiles over the machine's. It keeps them in /run, which hideResolvers has made private.
func replaceEtcFiles() error {
	hostname, err := os.Hostname()
	if err != nil {
		return err
	}
	store, err := os.MkdirTemp("/run", "confine")
	if err != nil {
		return err
	}
	for path, text := range etcFiles(os.DirFS("/"), hostname) {
		source := filepath.Join(store, strings.ReplaceAll(path, "/", "-"))
		if err := os.WriteFile(source, []byte(text), 0o444); err != nil {
			return err
		}
		if err := mountOver("/"+path, source); err != nil {
			return err
		}
	}
	return nil
}

// mountOver puts source in the place of a file, if there is one. It covers a link itself, whose target may be hidden.
func mountOver(path, source string) error {
	target, err := os.OpenFile(path, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer target.Close()
	if err := mount(source, pathOf(target), "", unix.MS_BIND); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// pathOf returns a path to an open file, which works even when a mount covers its name.
func pathOf(file *os.File) string { return fmt.Sprint("/proc/self/fd/", file.Fd()) }

func mount(source, target, filesystem string, flags uintptr) error {
	if err := unix.Mount(source, target, filesystem, flags, ""); err != nil {
		return &fs.PathError{Op: "mount", Path: target, Err: err}
	}
	return nil
}
