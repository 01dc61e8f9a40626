package convert

import (
	"encoding/json"
	"errors"
	"regexp"

	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
)

var (
	// foldedLine matches a line break after a backslash, with the next line's indentation (RFC 8792).
	foldedLine = regexp.MustCompile(`\\[ \t]*\n[ \t]*`)
	// trailingComma matches a comma before a closing bracket, or else a string, which may hold one.
	trailingComma = regexp.MustCompile(`("(?:[^"\\]|\\.)*")|,(\s*[}\]])`)
)

// mendJSON makes JSON of a document that is written as the draft's figures are.
func (j *Job) mendJSON(text string) string {
	if len(text) > originsvcb.MaxSize || json.Valid([]byte(text)) {
		return text
	}
	mended := trailingComma.ReplaceAllString(foldedLine.ReplaceAllString(text, ""), "$1$2")
	if !json.Valid([]byte(mended)) {
		return text
	}
	j.warn("the document has a folded line or a trailing comma, which JSON does not allow: a zone factory would refuse it")
	return mended
}

// readJSON reads an origin-svcb document, whose TTL is half its regeninterval.
func (j *Job) readJSON(text, to string) (rrset, error) {
	doc, err := originsvcb.Parse([]byte(j.mendJSON(text)))
	if err != nil {
		return rrset{}, err
	}
	set := j.originRRset()
	set.ttl = doc.TTL()
	set.records = doc.Records
	for i, r := range doc.Records {
		if err := r.CheckOpaque(); err != nil {
			j.warn("endpoint %d: %v, so a client that knows this key may ignore every record", i+1, err)
		}
	}
	if to == JSON && 2*set.ttl != doc.RegenInterval {
		j.warn("regeninterval becomes %d, twice the TTL", 2*set.ttl)
	}
	return set, nil
}

func (j *Job) writeJSON(set rrset) (string, error) {
	doc := originsvcb.Document{RegenInterval: max(1, 2*set.ttl), Records: set.records}
	first := set.records[0]
	if first.IsAlias() {
		if first.Target == "." {
			return "", errors.New(`an alias to "." has no JSON form`)
		}
		doc.Records = set.records[:1]
		if len(set.records) > 1 || len(first.Params) > 0 {
			j.warn("only the alias to %s is carried over, since clients ignore what stands beside it", first.Target)
		}
	}
	out, err := doc.Marshal()
	if err != nil {
		return "", err
	}
	// Only Parse enforces the format's limits, such as the number of endpoints.
	if _, err := originsvcb.Parse(out); err != nil {
		return "", err
	}
	return string(out) + "\n", nil
}
