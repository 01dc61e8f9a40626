package convert

import (
	"errors"

	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
)

// readJSON reads an origin-svcb document, whose TTL is half its regeninterval.
func (j *Job) readJSON(text, to string) (rrset, error) {
	doc, err := originsvcb.Parse([]byte(text))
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
