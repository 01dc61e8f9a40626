// Package zonefile reads the records that route a connection (A, AAAA, CNAME, HTTPS, SVCB) from zone-file text, as name
// servers, DNS providers and dig write it.
//
// It is more forgiving than a name server: TTL, class and final dot are optional, and letter case is free. Records of
// other types and classes are passed over, so a real zone can be read as it is.
package zonefile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// DefaultTTL is the TTL of a record when neither it, an earlier record, $TTL nor the SOA record gives one.
const DefaultTTL = 300

// ErrNoOwner is returned for the output of dig +short, if Options.Subject does not say whose records it holds.
var ErrNoOwner = errors.New("the records have no owner names, as from dig +short")

// A Zone is the contents of a file.
type Zone struct {
	Records  []dnsmsg.Record
	Others   int      // records that were passed over
	Warnings []string // what was dropped or is doubtful, each with file and line
}

// Options hold what is known about a file from outside it.
type Options struct {
	// Origin is the zone's name, which a name server has from its configuration. It may be "." or empty.
	Origin string
	// OriginFlag is the flag that sets Origin, for messages.
	OriginFlag string
	// Subject is what the caller is going to look up, if it knows. It owns records that name no owner, and is the last
	// clue to the origin.
	Subject dnsmsg.Question
}

// Read parses the named file, and the files that it includes.
func (o Options) Read(path string) (Zone, error) {
	text, err := textfile.Zone.Read(path)
	if err != nil {
		return Zone{}, err
	}
	return o.Parse(path, text)
}

// Parse is Read for a file whose text is at hand.
func (o Options) Parse(file, text string) (Zone, error) {
	var err error
	o.Origin, err = ParseOrigin(o.Origin)
	if err != nil {
		return Zone{}, fmt.Errorf("the origin of %s: %w", file, err)
	}
	root := &source{name: file, text: withoutDigYAML(text)}
	files := newIncludes()
	if err := files.checkExpansion(root); err != nil {
		return Zone{}, err
	}
	return newParser(o, files).parse(root)
}

// Parse parses text that has to stand for itself, without $INCLUDE and $GENERATE. An error gives the file's name, the
// line and the cause.
func Parse(file, text string) (Zone, error) {
	return newParser(Options{}, nil).parse(&source{name: file, text: text})
}

// Format writes records one on each line, with absolute names.
func Format(records []dnsmsg.Record) string {
	var text strings.Builder
	for _, r := range records {
		text.WriteString(r.String() + "\n")
	}
	return text.String()
}
