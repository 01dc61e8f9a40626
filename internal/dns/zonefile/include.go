package zonefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Limits of $INCLUDE and $GENERATE. With all that they add, a zone also has to keep to the limits of one file.
const (
	maxIncludeDepth = 16
	maxDirectives   = 10_000
	maxGenerated    = 500_000
)

// A source is the text of one file.
type source struct {
	name string
	text string
}

// A size is an amount of zone text.
type size struct{ bytes, lines, directives, generated int64 }

func (s size) plus(other size) size {
	return size{s.bytes + other.bytes, s.lines + other.lines, s.directives + other.directives, s.generated + other.generated}
}

func (s size) check() error {
	const miB = 1 << 20
	kind := textfile.Zone
	switch {
	case s.generated > maxGenerated:
		return fmt.Errorf("$GENERATE makes more than %d records, the limit for %s", maxGenerated, kind.Name)
	case s.lines > int64(kind.MaxLines):
		return fmt.Errorf("expands to more than %d lines, the limit for %s", kind.MaxLines, kind.Name)
	case s.bytes > int64(kind.MaxSize):
		return fmt.Errorf("expands to more than %d MiB, the limit for %s", kind.MaxSize/miB, kind.Name)
	case s.directives > maxDirectives:
		return fmt.Errorf("$INCLUDE and $GENERATE are used more than %d times, the limit for %s", maxDirectives, kind.Name)
	}
	return nil
}

// includes holds the files of a zone. Each is read once, so the parser gets the text that was measured.
type includes struct {
	byPath      map[string]*source
	byReference map[reference]*source
	directives  map[*source][]entry
	total       size
	read        func(path string) (string, error)
}

// A reference is a file as $INCLUDE names it.
type reference struct {
	from  *source
	field string
}

func newIncludes() *includes {
	return &includes{
		byPath:      map[string]*source{},
		byReference: map[reference]*source{},
		directives:  map[*source][]entry{},
		read:        textfile.Zone.Read,
	}
}

// VisitFiles calls visit for a zone's file and each that it includes, up to the first error. A file is read after its
// call, and only if that returns true.
func VisitFiles(path string, visit func(path string) bool) {
	files := newIncludes()
	files.read = func(path string) (string, error) {
		if !visit(path) {
			return "", nil
		}
		return textfile.Zone.Read(path)
	}
	text, err := files.read(path)
	if err == nil {
		_ = files.checkExpansion(&source{name: path, text: text}) // Read reports it
	}
}

// checkExpansion reads the included files, and refuses a zone that would grow beyond the limits. It makes no record, so a
// refusal is quick.
func (n *includes) checkExpansion(root *source) error {
	n.byPath[filepath.Clean(root.name)] = root
	return n.measure([]*source{root})
}

// measure adds the last file of a chain of inclusions to the total, with all that it expands to.
func (n *includes) measure(chain []*source) error {
	file := chain[len(chain)-1]
	n.total = n.total.plus(size{bytes: int64(len(file.text)), lines: int64(strings.Count(file.text, "\n"))})
	for _, e := range n.directivesOf(file) {
		n.total.directives++
		err := n.measureDirective(chain, e)
		if _, hasPosition := errors.AsType[lineError](err); hasPosition {
			return err
		}
		if err == nil {
			err = n.total.check()
		}
		if err != nil {
			return lineError{position{file, e.line}, err}
		}
	}
	return nil
}

func (n *includes) measureDirective(chain []*source, e entry) error {
	if strings.EqualFold(e.fields[0], directiveGenerate) {
		g, err := parseGenerator(e.fields[1:])
		if err == nil {
			n.total = n.total.plus(g.size())
		}
		return err
	}
	if len(e.fields) < 2 {
		return nil // the parser reports it
	}
	file, err := n.open(chain[len(chain)-1], e.fields[1])
	switch {
	case err != nil:
		return fmt.Errorf("$INCLUDE: %w", err)
	case slices.Contains(chain, file):
		return fmt.Errorf("$INCLUDE: %s includes itself", file.name)
	case len(chain) > maxIncludeDepth:
		return fmt.Errorf("$INCLUDE is nested more than %d deep, the limit for %s", maxIncludeDepth, textfile.Zone.Name)
	}
	return n.measure(append(chain, file))
}

// directivesOf returns the $INCLUDE and $GENERATE entries of a file, up to its first error of syntax or the limit.
func (n *includes) directivesOf(file *source) []entry {
	found, scanned := n.directives[file]
	if scanned {
		return found
	}
	in := scanner{rest: file.text}
	afterLast := len(file.text) - strings.LastIndexByte(file.text, '$') - 1 // most files have few directives, and early
	for len(in.rest) > afterLast && len(found) <= maxDirectives {
		e, err := in.next()
		if err != nil || len(e.fields) == 0 {
			break
		}
		if strings.EqualFold(e.fields[0], directiveInclude) || strings.EqualFold(e.fields[0], directiveGenerate) {
			found = append(found, e)
		}
	}
	n.directives[file] = found
	return found
}

// open returns the file that a $INCLUDE in another one names.
func (n *includes) open(from *source, field string) (*source, error) {
	ref := reference{from, field}
	if file, ok := n.byReference[ref]; ok {
		return file, nil
	}
	path := locate(from.name, field)
	file, ok := n.byPath[path]
	if !ok {
		text, err := n.read(path)
		if err != nil {
			return nil, err
		}
		file = &source{name: path, text: text}
		n.byPath[path] = file
	}
	n.byReference[ref] = file
	return file, nil
}

// locate finds an included file beside the one that names it, as Knot does, or else in the working folder, as BIND does.
func locate(from, field string) string {
	path := filepath.Clean(strings.ReplaceAll(strings.Trim(field, `"`), `\ `, " "))
	if filepath.IsAbs(path) {
		return path
	}
	beside := filepath.Join(filepath.Dir(from), path)
	if isAbsent(beside) && !isAbsent(path) {
		return path
	}
	return beside
}

func isAbsent(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
