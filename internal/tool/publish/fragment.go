package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

const (
	fragmentHeader = "; Written by svcbproxy publish, which replaces this file whole.\n"
	pendingSuffix  = ".reload-pending"
	reloadTimeout  = time.Minute
)

// A Fragment is an Output that writes all sets as zone-file text whenever one has changed.
type Fragment struct {
	// Dropped lists the records that were in the file and belong to no source. They go at the next write: records must not
	// outlive an origin's part in this (§7).
	Dropped []dnsmsg.Record

	write  func(text string) error
	reload func(context.Context) error // if one is due

	mu      sync.Mutex
	sets    map[dnsmsg.Question][]dnsmsg.Record
	changed bool
}

// ToWriter returns a Fragment that prints.
func ToWriter(w io.Writer) *Fragment {
	return &Fragment{
		sets:   map[dnsmsg.Question][]dnsmsg.Record{},
		write:  func(text string) error { _, err := io.WriteString(w, text); return err },
		reload: func(context.Context) error { return nil },
	}
}

// ToFile returns a Fragment that replaces a file, and then runs a shell command if one is given. The file is also the
// factory's memory: an origin that fails keeps what it has there.
func ToFile(path, command string, sources []Source) (*Fragment, error) {
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return nil, fmt.Errorf("the folder of %s: %w", path, err)
	}
	zone, err := zonefile.Read(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	foreign := func(r dnsmsg.Record) bool { return r.Type != dns.TypeHTTPS && r.Type != dns.TypeSVCB }
	if zone.Others > 0 || slices.ContainsFunc(zone.Records, foreign) {
		return nil, fmt.Errorf("%s has other records than HTTPS and SVCB, which would be lost: give publish a file of its own, and $INCLUDE that", path)
	}
	file := zoneFile{path, command}
	f := &Fragment{sets: map[dnsmsg.Question][]dnsmsg.Record{}, write: file.write, reload: file.reload}
	listed := map[dnsmsg.Question]bool{}
	for _, s := range sources {
		listed[s.Question] = true
	}
	for _, r := range zone.Records {
		if listed[r.Question] {
			f.sets[r.Question] = append(f.sets[r.Question], r)
		} else {
			f.Dropped, f.changed = append(f.Dropped, r), true
		}
	}
	return f, nil
}

// Get implements Output.
func (f *Fragment) Get(_ context.Context, q dnsmsg.Question) ([]dnsmsg.Record, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sets[q], nil
}

// Put implements Output.
func (f *Fragment) Put(_ context.Context, q dnsmsg.Question, set []dnsmsg.Record) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sets[q], f.changed = set, true
	return nil
}

// Commit implements Output.
func (f *Fragment) Commit(ctx context.Context) error {
	if err := f.writeIfChanged(); err != nil {
		return err
	}
	return f.reload(ctx)
}

func (f *Fragment) writeIfChanged() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.changed {
		return nil
	}
	var text strings.Builder
	for _, q := range slices.SortedFunc(maps.Keys(f.sets), func(a, b dnsmsg.Question) int { return cmp.Compare(a.String(), b.String()) }) {
		text.WriteString(zonefile.Format(f.sets[q]))
	}
	err := f.write(text.String())
	f.changed = err != nil
	return err
}

type zoneFile struct{ path, command string }

// write first leaves a mark that a reload is due, so that a failed one is made up for, even after a restart.
func (z zoneFile) write(text string) error {
	if z.command != "" {
		if err := os.WriteFile(z.path+pendingSuffix, nil, 0o644); err != nil {
			return err
		}
	}
	return replaceFile(z.path, fragmentHeader+text)
}

func (z zoneFile) reload(ctx context.Context) error {
	if _, err := os.Stat(z.path + pendingSuffix); z.command == "" || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", z.command)
	if runtime.GOOS == "windows" {
		cmd = exec.CommandContext(ctx, "cmd", "/C", z.command)
	}
	cmd.WaitDelay = time.Second
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s is written, but the reload command failed, and will be run again: %w: %.300s", z.path, err, strings.TrimSpace(string(output)))
	}
	return os.Remove(z.path + pendingSuffix)
}

// replaceFile lets a reader see the old file or the new one, never a part. It keeps the mode, and follows a link.
func replaceFile(path, text string) error {
	mode := fs.FileMode(0o644)
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	old, err := os.Stat(path)
	if err == nil {
		mode = old.Mode().Perm()
	}
	temp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }() // which is gone if all went well
	keepOwner(temp, old)
	_, err = temp.WriteString(text)
	if err = errors.Join(err, temp.Chmod(mode), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}
