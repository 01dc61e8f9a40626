package zonefile

import (
	"errors"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// An origin is what relative names are completed with.
type origin struct {
	name           string // without a final dot; empty for the root, and if there is none
	from           originSource
	clue           string // what a guess goes by
	omitsFinalDots bool   // the file writes absolute names without them, so only a name that looks relative is completed
}

type originSource int

const (
	fromNowhere   originSource = iota // every name is absolute
	fromStatement                     // $ORIGIN, $INCLUDE or Options.Origin
	fromSOA
	fromGuess
)

// ParseOrigin returns the normal form of Options.Origin.
func ParseOrigin(text string) (string, error) {
	if text == "" || text == "." {
		return text, nil
	}
	host, err := hostname.Normalize(text)
	if err != nil || !hostname.IsName(host) {
		return "", errors.New("want the name of a zone, such as example.com")
	}
	return host, nil
}

// statedOrigin reads the name after $ORIGIN or $INCLUDE. It need not be a host name: reverse zones have a "/".
func (p *parser) statedOrigin(field string) (origin, error) {
	if field == "." {
		return origin{from: fromStatement}, nil
	}
	// Without a final dot, the name is relative only to an origin that was stated too.
	if field != "@" && !dns.IsFqdn(field) && p.origin.from != fromStatement && !looksRelative(field) {
		field += "."
	}
	n := p.complete(field, false)
	if notHost, ok := errors.AsType[notHostError](n.err); ok {
		return origin{name: strings.TrimSuffix(notHost.name, "."), from: fromStatement}, nil
	}
	if n.doubt == doubtTopLevel {
		n.doubt = noDoubt
	}
	host, err := p.use(n)
	return origin{name: host, from: fromStatement}, err
}

// initialOrigin returns the origin of the lines before the first $ORIGIN.
func (p *parser) initialOrigin(root *source) origin {
	if p.Origin != "" {
		return origin{name: strings.TrimSuffix(p.Origin, "."), from: fromStatement}
	}
	if p.isShort {
		return origin{}
	}
	var found clues
	p.findClues(root, &found)
	if found.soaOwner != "" {
		return originOfSOA(found.soaOwner)
	}

	_, host, _ := svcb.OriginOf(p.Subject.Name)
	guess := origin{from: fromGuess, clue: "the host that was asked for", omitsFinalDots: !found.hasApex}
	named := zoneOfFileName(root.name)
	switch {
	case found.hasApex && named != "" && (host == "" || hostname.Within(host, named)):
		guess.name, guess.clue = named, "the file's name"
	case found.namesSubject && !found.hasApex, !strings.Contains(host, "."):
		return origin{}
	case found.subjectZone != "":
		guess.name, guess.omitsFinalDots = found.subjectZone, false
	default:
		guess.name = host
	}
	return guess
}

// originOfSOA takes the owner of an SOA record. Cloudflare's exports write it without a final dot.
func originOfSOA(owner string) origin {
	host, _ := normalize(owner) // empty for the root
	return origin{name: host, from: fromSOA, omitsFinalDots: !dns.IsFqdn(owner)}
}

// clues are what the owners before the first $ORIGIN say about the origin.
type clues struct {
	soaOwner     string // of the first SOA record that names its zone
	hasApex      bool   // "@" is used, so the file cannot be read without an origin
	namesSubject bool   // an owner is the subject, without a final dot
	subjectZone  string // the origin below which a relative owner is the subject
}

// findClues also looks into included files, where an SOA record that many zones share is often kept.
func (p *parser) findClues(file *source, found *clues) {
	subject := p.Subject.Name
	in := scanner{rest: file.text}
	for found.soaOwner == "" {
		e, err := in.next()
		if err != nil || len(e.fields) == 0 || strings.EqualFold(e.fields[0], "$ORIGIN") {
			return
		}
		owner := strings.ToLower(e.fields[0])
		if p.files != nil && strings.EqualFold(owner, directiveInclude) && len(e.fields) == 2 {
			included, err := p.files.open(file, e.fields[1])
			if err == nil {
				p.findClues(included, found)
			}
		}
		if strings.HasPrefix(owner, "$") || e.omitsOwner() {
			continue
		}
		line := splitRecord(e.fields[1:])
		zone, isPrefix := strings.CutPrefix(subject, owner+".")
		switch {
		case owner == "@":
			found.hasApex = true
		case line.typeName == "SOA" && !line.otherClass && owner != ".":
			found.soaOwner = owner
		case owner == subject:
			found.namesSubject = true
		case isPrefix && strings.Contains(zone, ".") && !strings.HasPrefix(zone, "_"):
			found.subjectZone = zone
		}
	}
}

// zoneOfFileName returns the zone in a name such as db.example.com or example.com.zone, or "".
func zoneOfFileName(path string) string {
	base := strings.ToLower(filepath.Base(path))
	zone := strings.TrimPrefix(base, "db.")
	for _, extension := range []string{".signed", ".txt", ".zone", ".db", ".dns", ".hosts"} {
		zone = strings.TrimSuffix(zone, extension)
	}
	zone = strings.TrimSuffix(zone, ".")
	if zone == base || !strings.Contains(zone, ".") || !hostname.IsName(zone) {
		return ""
	}
	return zone
}
