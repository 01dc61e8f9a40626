package accesslog

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/term"

	"github.com/svcbproxy/svcbproxy/internal/base/writable"
)

// Settings say where lines go, and what they look like.
type Settings struct {
	Destination string // a file to append to, "-" for stdout, "stderr", or "off"
	Format      string // one of Formats; empty is "auto"
	TunnelOpen  bool   // a tunnel or a flow also gets a line when it opens
}

func (s Settings) isFile() bool {
	return s.Destination != "off" && s.Destination != "-" && s.Destination != "stderr"
}

// An Output is an open destination.
type Output struct {
	settings Settings
	format   format
	backlog  []byte // the Log's lock guards it, and the use of format

	w    io.Writer
	file *os.File // if it was opened here

	// Only the Log's writer uses these.
	used        bool
	partialLine bool // the destination ends in the middle of a line
}

// Open opens a destination. For "off" it returns nil.
func Open(s Settings, stdout io.Writer) (*Output, error) {
	if err := s.checkFormat(); err != nil {
		return nil, err
	}
	out := &Output{settings: s, w: stdout}
	switch s.Destination {
	case "off":
		return nil, nil
	case "-":
	case "stderr":
		out.w = os.Stderr
	default:
		file, err := os.OpenFile(s.Destination, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
		if err != nil {
			return nil, err
		}
		out.w, out.file = file, file
	}
	file, isFile := out.w.(*os.File)
	out.format = newFormat(s.Format, isFile && term.IsTerminal(int(file.Fd())))
	return out, nil
}

// Check reports why Open would fail. It leaves no file behind.
func Check(s Settings) error {
	if err := s.checkFormat(); err != nil || !s.isFile() {
		return err
	}
	if _, err := os.Stat(filepath.Dir(s.Destination)); err != nil {
		return fmt.Errorf("the access log's folder: %w", err)
	}
	if err := writable.File(s.Destination); err != nil {
		return fmt.Errorf("the access log: %w", err)
	}
	return nil
}

// Close closes the file, if there is one.
func (o *Output) Close() {
	if o != nil && o.file != nil {
		o.file.Close()
	}
}

// wasRotated reports whether the output is a file that its name no longer leads to.
func (o *Output) wasRotated() bool {
	if o == nil || o.file == nil {
		return false
	}
	open, openErr := o.file.Stat()
	named, namedErr := os.Stat(o.settings.Destination)
	return openErr != nil || namedErr != nil || !os.SameFile(open, named)
}

// write returns the bytes that it could not write, and why. If a full disk or a crash has cut the last line short, it
// ends that line first, so that the next one stays valid.
func (o *Output) write(lines []byte) (unwritten []byte, err error) {
	if !o.used {
		o.used, o.partialLine = true, o.fileEndsWithinLine()
	}
	if o.partialLine {
		if _, err := io.WriteString(o.w, "\n"); err != nil {
			return lines, err
		}
	}
	n, err := o.w.Write(lines)
	o.partialLine = n > 0 && lines[n-1] != '\n'
	return lines[n:], err
}

// fileEndsWithinLine is false for a file that cannot be read.
func (o *Output) fileEndsWithinLine() bool {
	if o.file == nil || o.wasRotated() {
		return false
	}
	info, err := o.file.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return false
	}
	reader, err := os.Open(o.settings.Destination)
	if err != nil {
		return false
	}
	defer reader.Close()
	var last [1]byte
	_, err = reader.ReadAt(last[:], info.Size()-1)
	return err == nil && last[0] != '\n'
}
