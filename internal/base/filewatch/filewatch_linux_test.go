package filewatch

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// never is a wait that no test outlasts.
const never = time.Hour

// A fixture is a folder, and a Watcher that reads one file of it after each edit. It does not poll unless a test says so.
type fixture struct {
	*Watcher
	t        *testing.T
	dir      string
	contents chan string
	warnings chan string
}

func newFixture(t *testing.T, setUp string) *fixture {
	t.Parallel()
	f := &fixture{t: t, dir: t.TempDir(), contents: make(chan string, 100), warnings: make(chan string, 100)}
	f.Watcher = New(f.read, func(warning string) { f.warnings <- warning })
	f.timing = timing{poll: never, step: time.Millisecond, quiet: 10 * time.Millisecond, vacant: never}
	t.Cleanup(f.Close)
	f.shell(setUp)
	return f
}

func (f *fixture) path() string { return filepath.Join(f.dir, "etc", "file") }

func (f *fixture) shell(script string) {
	f.t.Helper()
	cmd := exec.CommandContext(f.t.Context(), "sh", "-ec", "mkdir -p etc; cd etc; "+script)
	cmd.Dir = f.dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		f.t.Fatalf("%s: %v: %s", script, err, output)
	}
}

func (f *fixture) read(edit *Edit) {
	files := Snapshot{}
	files.Add(f.path())
	content, _ := os.ReadFile(f.path())
	if edit.Confirm(files) {
		f.Follow(files)
		f.contents <- strings.TrimSpace(string(content))
	}
}

// start returns when the Watcher is at rest, so that only an event or a poll can show it the next edit.
func (f *fixture) start() {
	f.Follow(Snapshot{f.path(): nil})
	f.expect("0")
}

func (f *fixture) expect(content string) {
	f.t.Helper()
	labtest.Equal(f.t, "what is read next", labtest.Receive(f.t, "an edit", f.contents), content)
}

func TestEventsShowEveryWayToSave(t *testing.T) {
	const plain = "echo 0 > file"
	for name, way := range map[string]struct{ setUp, save string }{
		"in place":           {plain, "echo $N > file"},
		"same size and time": {plain + "; touch -d @1 file", "echo $N > new; touch -d @1 new; cp -p new file"},
		"rename over":        {plain, "echo $N > new; mv new file"},
		"backup first":       {plain, "mv file file~; echo $N > file; rm file~"},
		"delete and create":  {plain, "rm file; echo $N > file"},
		"folder replaced":    {plain, "cd ..; mkdir new; echo $N > new/file; mv etc old$N; mv new etc"},
		"folder made again":  {plain, "cd ..; rm -r etc; mkdir etc; echo $N > etc/file"},
		"target of a link":   {"mkdir ../real; echo 0 > ../real/f; ln -s ../real/f file", "echo $N > ../real/f"},
		"link turned":        {"echo 0 > v0; ln -s $PWD/v0 file", "echo $N > v$N; ln -sf $PWD/v$N file"},
		"Kubernetes": {
			"mkdir ..0; echo 0 > ..0/file; ln -s ..0 ..data; ln -s ..data/file file",
			"mkdir ..$N; echo $N > ..$N/file; ln -s ..$N ..tmp; mv -T ..tmp ..data; rm -r ..$((N-1))",
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, way.setUp)
			f.start()
			for _, n := range []string{"1", "2", "3"} {
				f.shell("N=" + n + "; " + way.save)
				for read := ""; read != n; { // a save of several steps may be read twice
					read = labtest.Receive(t, "edit "+n, f.contents)
				}
			}
		})
	}
}

func TestPollingFindsAnEditThatMakesNoEvent(t *testing.T) {
	f := newFixture(t, "echo 0 > file; mkdir ../other; ln file ../other/name")
	f.timing.poll = time.Millisecond
	f.start()
	f.shell("echo 1 > ../other/name")
	f.expect("1")
}

func TestAFileIsNotReadWhileItsWriterPauses(t *testing.T) {
	f := newFixture(t, "echo 0 > file")
	f.start()
	writer, err := os.Create(f.path())
	labtest.Check(t, err)
	_, err = writer.WriteString("first half, ")
	labtest.Check(t, err)
	labtest.Contains(t, labtest.Receive(t, "a warning", f.warnings), f.path(), "closed it")

	_, err = writer.WriteString("second half")
	labtest.Check(t, err)
	labtest.Check(t, writer.Close())
	f.expect("first half, second half")
}

func TestAMissingFileIsReportedInTheEnd(t *testing.T) {
	f := newFixture(t, "echo 0 > file")
	f.timing.vacant = time.Millisecond
	f.start()
	f.shell("cd ..; rm -r etc")
	f.expect("")
	f.shell("echo 1 > ../new; mv ../new file")
	f.expect("1")
}

func TestTheWriterOfAnotherUsersFileIsKnownByItsEvents(t *testing.T) {
	path := labtest.File(t, "file", "old")
	w := newWriters()
	defer w.close()
	w.watch(entriesOf(path))

	labtest.Check(t, os.Remove(path))
	writer, err := os.Create(path)
	labtest.Check(t, err)
	_, err = writer.WriteString("new")
	labtest.Check(t, err)
	w.watch(entriesOf(path))
	labtest.Equal(t, "open after a write", w.eventsSuggestWriter(path), true)
	labtest.Check(t, writer.Close())
	labtest.Eventually(t, "the close is seen", func() bool { return !w.eventsSuggestWriter(path) })
}

func TestASecondWriterOfAnotherUsersFileIsKnownBeforeItWrites(t *testing.T) {
	path := labtest.File(t, "file", "old")
	w := newWriters()
	defer w.close()
	w.watch(entriesOf(path))
	reader, err := os.Open(path)
	labtest.Check(t, err)
	defer reader.Close()

	labtest.Check(t, os.WriteFile(path, []byte("# header\n"), 0o600))
	labtest.Equal(t, "open for an earlier reader", w.eventsSuggestWriter(path), false)
	writer, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	labtest.Check(t, err)
	w.hasOpen(path) // which opens and closes the file itself
	labtest.Equal(t, "open for the second writer", w.eventsSuggestWriter(path), true)
	labtest.Check(t, writer.Close())
	labtest.Equal(t, "open after its close", w.eventsSuggestWriter(path), false)

	stale := activity{opens: 1, openedAt: time.Now().Add(-maxSilentOpen)}
	labtest.Equal(t, "an open that stays silent counts", stale.suggestsWriter(), false)
}

func TestConfirmRefusesWhatMayBeHalfWritten(t *testing.T) {
	path, named := labtest.File(t, "file", "old"), labtest.File(t, "named", "half")
	w := New(nil, nil)
	w.timing.quiet = never
	w.writers = newWriters()
	defer w.writers.close()
	confirm := func(finished, read Snapshot) bool { return (&Edit{watcher: w, finished: finished}).Confirm(read) }

	before := Snapshot{path: stat(path)}
	labtest.Equal(t, "a file that stayed as it was", confirm(before, before), true)
	labtest.Equal(t, "a fresh file that is newly named", confirm(before, Snapshot{named: stat(named)}), false)
	_, isWaitedFor := w.followed()[named]
	labtest.Equal(t, "that file is followed", isWaitedFor, true)

	labtest.Check(t, os.WriteFile(path, []byte("longer"), 0o600))
	labtest.Equal(t, "a file written during the read", confirm(before, before), false)
	labtest.Equal(t, "a file written just before the read", confirm(before, before.Now()), false)
}

func TestPipesAndDevicesAreNotFollowed(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	labtest.Check(t, syscall.Mkfifo(pipe, 0o600))
	files := Snapshot{}
	for _, path := range []string{pipe, os.DevNull, "/dev/stdin", "/dev/fd/63", ""} {
		files.Add(path)
	}
	labtest.Equal(t, "the number of files", len(files), 0)
}

func TestALoopOfLinksEnds(t *testing.T) {
	link := filepath.Join(t.TempDir(), "link")
	labtest.Check(t, os.Symlink("link", link))
	labtest.Equal(t, "the number of entries", len(entriesOf(link)), maxSymlinks)
}
