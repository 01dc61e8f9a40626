package textfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"
)

// How long a pipe or a device may take. A program behind a pipe may have to download what it writes.
var (
	writerWait = 750 * time.Millisecond // for a program to open a named pipe
	maxSilence = 10 * time.Second
	maxWait    = time.Minute
)

// readSpecial reads what is not a regular file, within the limits on time.
func (k Kind) readSpecial(path string, info fs.FileInfo, read readFunc) (string, error) {
	isPipe := info.Mode()&fs.ModeNamedPipe != 0
	open := os.Open
	if isPipe {
		open = openPipe
	}
	file, err := open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	content, err := read(k, timedReader{file, time.Now().Add(maxWait)}, 0)
	if err != nil || !isPipe {
		return content, err
	}
	return pipes.remember(path, info, content), nil
}

// openPipe is os.Open, which would wait for ever for a named pipe to get a writer.
func openPipe(path string) (*os.File, error) {
	type result struct {
		file *os.File
		err  error
	}
	opened := make(chan result)
	abandoned := make(chan struct{})
	go func() {
		file, err := os.Open(path)
		select {
		case opened <- result{file, err}:
		case <-abandoned:
			_ = file.Close()
		}
	}()

	for range 2 { // in two halves, so that one stall of this process does not use up the wait
		select {
		case r := <-opened:
			return r.file, r.err
		case <-time.After(writerWait / 2):
		}
	}
	close(abandoned)
	// Being the writer for a moment ends the goroutine's wait.
	if writer, err := os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK, 0); err == nil {
		_ = writer.Close()
	}
	return nil, errors.New("no program writes to this pipe")
}

type timedReader struct {
	file *os.File
	end  time.Time
}

func (r timedReader) Read(p []byte) (int, error) {
	left := time.Until(r.end)
	_ = r.file.SetReadDeadline(time.Now().Add(min(left, maxSilence))) // a file that takes no deadline does not wait
	n, err := r.file.Read(p)
	switch {
	case !errors.Is(err, os.ErrDeadlineExceeded):
		return n, err
	case left > maxSilence:
		return n, fmt.Errorf("silent for %.0f seconds, the limit for a pipe or a device", maxSilence.Seconds())
	}
	return n, fmt.Errorf("no end after %.0f seconds, the limit for a pipe or a device", maxWait.Seconds())
}

// pipes has what each pipe gave. The pipe of a shell's <(command) is empty once it has been read, and a reload must not
// take that for an empty list.
var pipes = pipeMemory{byPath: map[string]pipeContent{}}

type pipeMemory struct {
	mu     sync.Mutex
	byPath map[string]pipeContent
}

type pipeContent struct {
	pipe    fs.FileInfo
	content string
}

// remember returns content, or what the same pipe gave before if content is empty.
func (m *pipeMemory) remember(path string, pipe fs.FileInfo, content string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	earlier := m.byPath[path]
	if content == "" && os.SameFile(earlier.pipe, pipe) {
		return earlier.content
	}
	m.byPath[path] = pipeContent{pipe, content}
	return content
}
