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

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

const (
	fragmentHeader = "; Written by svcbproxy publish, which replaces this file whole.\n"
	pendingSuffix  = ".reload-pending"
	reloadTimeout  = time.Minute
)

// A Fragment is an Output that writes all RRsets as zone-file text whenever one has changed.
type Fragment struct {
	// Dropped lists the records that were in the file and belong to no source. The next write removes them,
	// since records must not stay behind when the factory stops serving an origin (§7).
	Dropped []dnsmsg.Record

	write  func(text string) error
	reload func(context.Context) error // does nothing unless a reload is pending

	mu      sync.Mutex
	sets    map[dnsmsg.Question][]dnsmsg.Record
	changed bool
}

// ToWriter returns a Fragment that prints.
func ToWriter(w io.Writer) *Fragment {
	return &Fragment{
		sets: map[dnsmsg.Question][]dnsmsg.Record{},
		write: func(text string) error {
			_, err := io.WriteString(w, text)
			return err
		},
		reload: func(context.Context) error { return nil },
	}
}

// ToFile returns a Fragment that replaces a file, and then runs a shell command if one is given. The Fragment starts
// with the file's records, so an origin that fails keeps its own across a restart.
func ToFile(path, command string, sources []Source) (*Fragment, error) {
	records, err := readFragment(path)
	if err != nil {
		return nil, err
	}
	hasSource := map[dnsmsg.Question]bool{}
	for _, s := range sources {
		hasSource[s.Question] = true
	}
	file := fragmentFile{path: path, reloadCommand: command}
	f := &Fragment{sets: map[dnsmsg.Question][]dnsmsg.Record{}, write: file.write, reload: file.reload}
	for _, r := range records {
		if hasSource[r.Question] {
			f.sets[r.Question] = append(f.sets[r.Question], r)
		} else {
			f.Dropped = append(f.Dropped, r)
			f.changed = true
		}
	}
	return f, nil
}

// readFragment returns the records in a file, which need not exist yet. It refuses a file that is not only a fragment.
func readFragment(path string) ([]dnsmsg.Record, error) {
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return nil, fmt.Errorf("the folder of %s: %w", path, err)
	}
	text, err := textfile.Zone.Read(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	zone, err := zonefile.Parse(path, text) // without $INCLUDE and $GENERATE, which rewriting would lose
	if err != nil {
		return nil, err
	}
	isOtherType := func(r dnsmsg.Record) bool { return r.Type != dns.TypeHTTPS && r.Type != dns.TypeSVCB }
	if zone.Others > 0 || slices.ContainsFunc(zone.Records, isOtherType) {
		return nil, fmt.Errorf("%s has other records than HTTPS and SVCB, which would be lost: "+
			"give publish a file of its own, and $INCLUDE that", path)
	}
	return zone.Records, nil
}

// Get implements Output.
func (f *Fragment) Get(_ context.Context, q dnsmsg.Question) ([]dnsmsg.Record, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sets[q], nil
}

// Survey implements Output. Records that replace earlier ones make no new name exist, so they cannot hide a wildcard.
func (f *Fragment) Survey(ctx context.Context, public *DNS, s Source) (Survey, error) {
	survey, err := surveyOwner(ctx, public.query, s)
	if err != nil {
		return Survey{}, err
	}
	f.mu.Lock()
	isNew := len(f.sets[s.Question]) == 0
	f.mu.Unlock()
	if !isNew {
		return survey, nil
	}
	survey.unseen = public.isOff(s.Name)
	return survey, protectHost(ctx, public.query, s)
}

// Put implements Output.
func (f *Fragment) Put(_ context.Context, c Change) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sets[c.Question] = c.New
	f.changed = true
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
	byOwner := func(a, b dnsmsg.Question) int { return cmp.Compare(a.String(), b.String()) }
	var text strings.Builder
	for _, q := range slices.SortedFunc(maps.Keys(f.sets), byOwner) {
		text.WriteString(zonefile.Format(f.sets[q]))
	}
	if err := f.write(text.String()); err != nil {
		return err
	}
	f.changed = false
	return nil
}

// A fragmentFile is the file behind a Fragment, and the command that makes the name server read it.
type fragmentFile struct{ path, reloadCommand string }

// markerPath names the file that exists from a write until the reload has succeeded. So a failed reload is retried,
// even after a restart.
func (f fragmentFile) markerPath() string { return f.path + pendingSuffix }

func (f fragmentFile) write(text string) error {
	if f.reloadCommand != "" {
		if err := os.WriteFile(f.markerPath(), nil, 0o644); err != nil {
			return err
		}
	}
	return replaceFile(f.path, fragmentHeader+text)
}

// reload runs the command, if a reload is pending.
func (f fragmentFile) reload(ctx context.Context) error {
	if f.reloadCommand == "" {
		return nil
	}
	_, err := os.Stat(f.markerPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()
	cmd := shellCommand(ctx, f.reloadCommand)
	cmd.WaitDelay = time.Second // for a background process that keeps the output open
	output, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s is written, but the reload command failed, and will be run again: %w: %.300s",
			f.path, err, strings.TrimSpace(string(output)))
	}
	return os.Remove(f.markerPath())
}

func shellCommand(ctx context.Context, command string) *exec.Cmd {
	if runtime.GOOS == "windows" {
		return exec.CommandContext(ctx, "cmd", "/C", command)
	}
	return exec.CommandContext(ctx, "/bin/sh", "-c", command)
}

// replaceFile writes a file atomically: a reader sees the old content or the new, never a part. It keeps the file's
// mode and owner, and follows a symbolic link.
func replaceFile(path, text string) error {
	resolved, err := filepath.EvalSymlinks(path)
	if err == nil {
		path = resolved
	}
	temp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }() // fails after the rename, when there is nothing left to remove
	mode := fs.FileMode(0o644)
	old, err := os.Stat(path)
	if err == nil {
		mode = old.Mode().Perm()
		keepOwner(temp, old)
	}
	_, writeErr := temp.WriteString(text)
	if err := errors.Join(writeErr, temp.Chmod(mode), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}
