// Package learn turns access logs, the proxy's own or Squid's, into a configuration that allows what they show and denies
// the rest. It keeps a count for each role and destination, and nothing of a line.
package learn

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// maxLine is far above the longest line that Squid writes, even with the heads in it.
const maxLine = 1 << 20

// A Learner gathers what logs show.
type Learner struct {
	minSiblings int
	warn        func(string)

	roles     map[string]tallies // by name; "" is for clients without one
	unusable  map[string]bool    // the names that no rule can match alone
	denied    map[destination]bool
	addresses guardedAddresses
	Lines     Lines
}

// Lines counts what became of the lines that were read.
type Lines struct {
	Learnt  int
	Denied  int
	Skipped int // they show no destination that a rule could allow
	Bad     int
}

func (l Lines) String() string {
	return fmt.Sprintf("%s: %d learnt, %d denied, %d skipped, %d not understood",
		plural(l.Learnt+l.Denied+l.Skipped+l.Bad, "line"), l.Learnt, l.Denied, l.Skipped, l.Bad)
}

// NoneUnderstood reports whether there were lines, and not one was of a log.
func (l Lines) NoneUnderstood() bool { return l.Bad > 0 && l == Lines{Bad: l.Bad} }

type destination struct {
	host string // normalised
	port uint16
}

type tallies map[destination]*tally

// A tally counts one role's requests for one destination.
type tally struct {
	ended, opened int // lines of each kind; a tunnel may have both
	reached       bool
}

func (t *tally) requests() int { return max(t.ended, t.opened) }

// New returns a Learner. If minSiblings is not zero, it puts a wildcard in place of that many hosts of one domain.
func New(minSiblings int, warn func(string)) *Learner {
	return &Learner{
		minSiblings: minSiblings,
		warn:        warn,
		roles:       map[string]tallies{},
		unusable:    map[string]bool{},
		denied:      map[destination]bool{},
		addresses:   guardedAddresses{},
	}
}

// Read learns from one log, which may be compressed with gzip or bzip2. Each line may be in another format.
func (l *Learner) Read(name string, r io.Reader) error {
	var bad int
	var firstBad string
	err := scanLog(r, func(line textfile.Line) {
		err := l.readLine(line)
		if err == nil {
			return
		}
		bad++
		if bad == 1 {
			firstBad = fmt.Sprintf("%s:%d: %v", name, line.Number, err) // not quoted, since a URL may hold a secret
		}
	})
	l.Lines.Bad += bad
	if bad > 0 {
		l.warn(fmt.Sprintf("%s (%s not understood in all)", firstBad, plural(bad, "line")))
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		l.warn(name + ": the compressed file is cut short, so only its start was read")
		return nil
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func scanLog(r io.Reader, visit func(textfile.Line)) error {
	const gzipMagic, bzip2Magic = "\x1f\x8b", "BZh"
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(len(bzip2Magic))
	switch {
	case errors.Is(err, io.EOF): // a terminal reports its end only once
		r = bytes.NewReader(start)
	case err != nil:
		return err
	case bytes.HasPrefix(start, []byte(gzipMagic)):
		if r, err = gzip.NewReader(buffered); err != nil {
			return err
		}
	case bytes.HasPrefix(start, []byte(bzip2Magic)):
		r = bzip2.NewReader(buffered)
	default:
		r = buffered
	}
	return textfile.ScanLines(r, maxLine, visit)
}

func (l *Learner) readLine(line textfile.Line) error {
	if line.TooLong {
		return errors.New("the line is over 1 MiB")
	}
	req, err := parseLine(line.Text)
	if err != nil {
		return err
	}
	asked, named, err := req.destination()
	switch {
	case req.wasRefused(): // Squid also logs the malformed hosts that it refuses
		l.Lines.Denied++
		if named && req.wasForbidden() {
			l.noteDenied(asked)
		}
	case err != nil:
		return err
	case !named || !l.canMatch(req.role):
		l.Lines.Skipped++
	default:
		return l.allow(&req, asked)
	}
	return nil
}

// allow counts a request. The names that its records led to are not counted: a policy judges those only if it lists them,
// and to list them would let clients ask for them.
func (l *Learner) allow(req *request, asked destination) error {
	if req.recordsOf != "" { // which a policy judges as if it had been asked for
		host, port, err := hostname.Split(req.recordsOf, 0)
		if err != nil {
			return errBadDestination
		}
		l.count(req, destination{host, port})
	}
	l.count(req, asked)
	l.addresses.note(req, asked.host)
	l.Lines.Learnt++
	return nil
}

// count clones what it keeps, so that no line stays alive.
func (l *Learner) count(req *request, to destination) {
	role := l.roles[req.role]
	if role == nil {
		role = tallies{}
		l.roles[strings.Clone(req.role)] = role
	}
	t := role[to]
	if t == nil {
		t = new(tally)
		role[destination{strings.Clone(to.host), to.port}] = t
	}
	if req.opening {
		t.opened++
	} else {
		t.ended++
	}
	t.reached = t.reached || req.wasServed()
}

// noteDenied keeps a destination that no wildcard may cover.
func (l *Learner) noteDenied(to destination) {
	if l.minSiblings > 0 && !l.denied[to] {
		l.denied[destination{strings.Clone(to.host), to.port}] = true
	}
}

// canMatch reports whether a rule can match this role and no other. It warns once of each for which none can.
func (l *Learner) canMatch(role string) bool {
	if role != "*" && role == strings.TrimSpace(role) && utf8.ValidString(role) {
		return true
	}
	if !l.unusable[role] {
		l.unusable[strings.Clone(role)] = true
		l.warn(fmt.Sprintf("no rule can name the role %.80q alone, so its requests are skipped", role))
	}
	return false
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
