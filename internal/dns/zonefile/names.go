package zonefile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// A name is a name of the file, completed. Its error and its doubt count only if a record that is kept uses it.
type name struct {
	written string
	host    string // in normal form; an owner may start with "*."
	doubt   doubt
	err     error
}

// A doubt says why a name may not be the one that was meant.
type doubt int

const (
	noDoubt        doubt = iota
	doubtTopLevel        // it looks relative, and there is no origin
	doubtGuessed         // it was completed with an origin that is a guess
	doubtSOA             // it was completed from the SOA record, but may be absolute
	doubtRepeated        // it ends in the origin, and was completed all the same
	doubtOctalStar       // it starts with route53Wildcard
)

// route53Wildcard is "*" in the octal escapes of Route 53. In decimal it would be "4", which nobody escapes.
const route53Wildcard = `\052`

// A notHostError is about a name that DNS allows, but that no client can ask the proxy for.
type notHostError struct{ name string }

func (e notHostError) Error() string { return fmt.Sprintf("%.80q is not a host name", e.name) }

func (p *parser) setOwner(field string, line recordLine) error {
	if field == "@" && p.origin.name == "" {
		return p.needOrigin() // whatever the type: the file's other relative names would be misread too
	}
	startsZone := line.typeName == "SOA" && !line.otherClass && dns.IsFqdn(field)
	if startsZone && p.origin.from == fromSOA {
		p.origin = originOfSOA(field) // zones may have been concatenated
	}
	p.owner = p.complete(field, true)
	if dns.IsFqdn(field) {
		p.lastTopLabel = topLabel(p.owner.host)
	}
	return nil
}

func (p *parser) needOrigin() error {
	return fmt.Errorf("@ needs the zone's name: %s", p.howToNameOrigin())
}

func (p *parser) howToNameOrigin() string {
	if p.OriginFlag == "" {
		return "start the file with $ORIGIN NAME."
	}
	return "start the file with $ORIGIN NAME., or give " + p.OriginFlag + " NAME"
}

// target reads a name in a record's data.
func (p *parser) target(field string) (string, error) { return p.use(p.complete(field, false)) }

// use returns a name for a record that is kept, and warns if it is in doubt.
func (p *parser) use(n name) (string, error) {
	if n.err != nil {
		return "", n.err
	}
	switch n.doubt {
	case noDoubt:
	case doubtTopLevel:
		p.warnOnce("top level", "%.80q is read as the absolute name %s., and others like it too. If it is relative, %s; "+
			"if not, end it with a dot", n.written, n.host, p.howToNameOrigin())
	case doubtGuessed:
		p.warnOnce("guessed", "relative names are read below %s, going by %s; to be sure, %s",
			p.origin.name, p.origin.clue, p.howToNameOrigin())
	case doubtSOA:
		p.warnOnce("soa", "%.80q is relative to the owner of the SOA record, and means %s.; "+
			"if such names are absolute, start the file with \"$ORIGIN .\"", n.written, n.host)
	case doubtRepeated:
		p.warn("%.80q is relative, and means %s.; is its final dot missing?", n.written, n.host)
	case doubtOctalStar:
		p.warnOnce("octal", `%s is read as the wildcard "*", as Route 53 writes it`, route53Wildcard)
	}
	return n.host, nil
}

// complete makes a name absolute, and normalises it.
func (p *parser) complete(field string, isOwner bool) name {
	n := name{written: field}
	if field == "@" {
		n.host = p.origin.name
		if p.origin.from == fromGuess {
			n.doubt = doubtGuessed
		}
		if n.host == "" {
			n.err = p.needOrigin()
		} else if !hostname.IsName(n.host) {
			n.err = notHostError{n.host}
		}
		return n
	}

	first, rest, hasDot := strings.Cut(field, ".")
	isWildcard := isOwner && slices.Contains([]string{"*", `\*`, `\042`, route53Wildcard}, first)
	if isWildcard {
		field = "*" + field[len(first):]
	}
	absolute, doubt := p.absolute(field)
	n.doubt = doubt
	if isWildcard && first == route53Wildcard {
		n.doubt = cmp.Or(doubt, doubtOctalStar)
	}

	prefix := ""
	if isWildcard && (hasDot && rest != "" || absolute != field) {
		prefix, absolute = "*.", absolute[len("*."):]
	}
	host, err := normalize(absolute)
	n.host, n.err = prefix+host, err
	return n
}

// absolute returns field with the origin and a final dot if it is relative, and otherwise as it is.
func (p *parser) absolute(field string) (string, doubt) {
	if dns.IsFqdn(field) {
		return field, noDoubt
	}
	lower := strings.ToLower(field)
	o := p.origin
	if o.name == "" && o.from == fromStatement {
		return field, noDoubt
	}
	takenAsAbsolute := o.name == "" || (o.omitsFinalDots && !looksRelative(lower))
	if takenAsAbsolute && p.mayBeRelative(lower) {
		return field, doubtTopLevel
	}
	if takenAsAbsolute {
		return field, noDoubt
	}

	completed := field + "." + o.name + "."
	endsInOrigin := hostname.Within(lower, o.name)
	switch {
	case o.from == fromStatement && endsInOrigin && strings.Contains(o.name, "."):
		return completed, doubtRepeated
	case o.from == fromStatement:
		return completed, noDoubt
	case endsInOrigin:
		return field, noDoubt
	case o.from == fromGuess:
		return completed, doubtGuessed
	case !looksRelative(lower):
		return completed, doubtSOA
	}
	return completed, noDoubt
}

// privateTopLabels are the top-level names that people use at home and in tests.
var privateTopLabels = []string{"test", "example", "invalid", "localhost", "local", "internal", "lan", "home", "corp"}

// commonTopLabels end so many absolute names that nobody has them as a label in a zone.
var commonTopLabels = []string{"com", "net", "org"}

// mayBeRelative reports whether a name without a final dot, when it is taken as absolute, deserves a warning.
func (p *parser) mayBeRelative(field string) bool {
	top := topLabel(field)
	isPrivate := slices.Contains(privateTopLabels, top)
	if looksRelative(field) {
		coversPrivateDomain := isPrivate && field == "*."+top
		return top != "localhost" && !coversPrivateDomain
	}
	// The file's other names show which top-level name to expect.
	expected := cmp.Or(p.lastTopLabel, topLabel(p.origin.name))
	return expected != "" && top != expected && !isPrivate && !slices.Contains(commonTopLabels, top)
}

// looksRelative reports whether at most one label follows the wildcard and the underscored labels that start a name.
func looksRelative(field string) bool {
	for strings.HasPrefix(field, "_") || strings.HasPrefix(field, "*") {
		_, field, _ = strings.Cut(field, ".")
	}
	return !strings.Contains(field, ".")
}

func topLabel(host string) string { return host[strings.LastIndexByte(host, '.')+1:] }

// normalize returns the normal form of a name that may have escapes.
func normalize(field string) (string, error) {
	plain, err := unescapeName(field)
	if err != nil {
		return "", err
	}
	host, err := hostname.Normalize(plain)
	if err == nil && !hostname.IsName(host) {
		return "", fmt.Errorf("%s is an address where a name belongs: use an A or AAAA record, or a hint", host)
	}
	if err == nil {
		return host, nil
	}
	// A name server loads any name. Where it is not spelled as for one, or holds part of a URL, it is a slip.
	_, isDNSName := dns.IsDomainName(field)
	if isDNSName && dns.IsFqdn(field) && !strings.ContainsAny(field, `:",`) {
		return "", notHostError{field}
	}
	return "", err
}

// unescapeName decodes \X and \DDD (RFC 1035 §5.1). What they stand for has to fit into a label of a host name.
func unescapeName(field string) (string, error) {
	if !strings.Contains(field, `\`) {
		return field, nil
	}
	labels := dns.SplitDomainName(field)
	for i, label := range labels {
		plain, err := svcb.Unescape(label)
		if err != nil {
			return "", fmt.Errorf("bad name %.80q: %w", field, err)
		}
		fits := plain == label || (!strings.Contains(plain, ".") && hostname.IsName(strings.ToLower(plain)+".x"))
		if !fits {
			return "", notHostError{field}
		}
		labels[i] = plain
	}
	return strings.Join(labels, "."), nil
}
