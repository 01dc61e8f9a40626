package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/transform"
)

// A Line is one line of a stream.
type Line struct {
	Text    []byte // without its ending; valid only until the next line
	Number  int
	TooLong bool // Text is only its start
}

// ScanLines calls visit for each line that is not blank, of a stream of any length. It reads the encodings and the line
// endings that [Decode] does. It drops the runs of NUL that a crash or a truncation leaves in a file which is appended to.
// A last line without an ending is visited, unless reading has failed.
func ScanLines(r io.Reader, maxLine int, visit func(Line)) error {
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(encodingMarkSize)
	r = buffered
	switch {
	case errors.Is(err, io.EOF): // a terminal reports its end only once
		r = bytes.NewReader(start)
	case err != nil:
		return err
	}
	start, _ = buffered.Peek(buffered.Buffered())
	if err := checkNotBinary(start); err != nil {
		return err
	}
	if enc := detectEncoding(start); enc != nil {
		r = transform.NewReader(r, enc.NewDecoder())
	}

	s := lineScanner{maxLine: maxLine, visit: visit, line: Line{Number: 1}}
	buffer := make([]byte, pieceSize)
	for {
		n, err := r.Read(buffer)
		s.feed(buffer[:n])
		if errors.Is(err, io.EOF) {
			s.flush()
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// A lineScanner gathers lines from the pieces of a stream.
type lineScanner struct {
	maxLine int
	visit   func(Line)
	line    Line // so far
	afterCR bool // so an LF ends no further line
}

func (s *lineScanner) feed(piece []byte) {
	for len(piece) > 0 {
		end := indexLineEnd(piece)
		if end < 0 {
			s.add(piece)
			s.afterCR = false
			return
		}
		s.add(piece[:end])
		s.flush()
		completesCRLF := piece[end] == '\n' && end == 0 && s.afterCR
		if !completesCRLF {
			s.line.Number++
		}
		s.afterCR = piece[end] == '\r'
		piece = piece[end+1:]
	}
}

// add takes more of the line. What came before a NUL is what is left of another.
func (s *lineScanner) add(text []byte) {
	for {
		before, after, hasNUL := bytes.Cut(text, []byte{0})
		room := s.maxLine - len(s.line.Text)
		s.line.Text = append(s.line.Text, before[:min(len(before), room)]...)
		s.line.TooLong = s.line.TooLong || len(before) > room
		if !hasNUL {
			return
		}
		s.flush()
		text = bytes.TrimLeft(after, "\x00")
	}
}

func (s *lineScanner) flush() {
	line := s.line
	line.Text = bytes.TrimLeft(line.Text, byteOrderMark)
	line.Text = bytes.TrimSpace(bytes.TrimSuffix(line.Text, []byte(dosEndOfFile)))
	if len(line.Text) > 0 {
		s.visit(line)
	}
	s.line.Text, s.line.TooLong = s.line.Text[:0], false
}
