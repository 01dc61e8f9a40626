package zonefile

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

var (
	// yamlStart matches the output of dig +yaml and delv +yaml, after any comments.
	yamlStart = regexp.MustCompile(`\A(?:\s*(?:;|\$ ).*\n)*\s*(?:-\s+type: (?:MESSAGE|DIG_ERROR)|type: DELV_RESULT)\s`)
	// yamlKey matches a line that opens a mapping or a list, or that has a scalar.
	yamlKey = regexp.MustCompile(`^[-\s]*([\w-]+):(?:\s|$)`)
)

// withoutDigYAML returns the records in the output of dig +yaml, each on the line where it was, and other text as it is.
// dig's YAML is not always valid: with +short, plain lines stand among it.
func withoutDigYAML(text string) string {
	if !yamlStart.MatchString(text) {
		return text
	}
	var records strings.Builder
	var section string
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, " \n")
		item, isItem := strings.CutPrefix(strings.TrimLeft(line, " "), "- ")
		key := yamlKey.FindStringSubmatch(line)
		switch {
		case key != nil:
			section = key[1]
		case isItem && section != "QUESTION_SECTION":
			records.WriteString(unquoteYAML(item))
		case !strings.HasPrefix(line, " ") && line != "-":
			records.WriteString(line)
		}
		records.WriteByte('\n')
	}
	return records.String()
}

func unquoteYAML(scalar string) string {
	inner, isQuoted := strings.CutPrefix(scalar, "'")
	if !isQuoted {
		return scalar
	}
	return strings.ReplaceAll(strings.TrimSuffix(inner, "'"), "''", "'")
}

// isDigShort reports whether text starts with a record's data alone, as dig +short prints it.
func isDigShort(text string) bool {
	in := scanner{rest: text}
	e, err := in.next()
	if err != nil || len(e.fields) == 0 {
		return false
	}
	fields, identified := cutServer(e.fields)
	return identified || typeOfData(fields, dns.TypeHTTPS) != dns.TypeNone
}

// cutServer removes what +identify and +trace add to a short line: "from server ADDRESS in N ms."
func cutServer(fields []string) (rest []string, found bool) {
	const added = 6
	end := len(fields) - added
	if end < 1 || !slices.Equal(fields[end:end+2], []string{"from", "server"}) {
		return fields, false
	}
	return fields[:end], true
}

// typeOfData tells the type of a record from its data alone, given the type that was asked for. It returns TypeNone for a
// line that is something else, such as a whole record.
func typeOfData(data []string, asked uint16) uint16 {
	addr := parseAddress(data)
	switch {
	case data[0] == genericMark:
		return typeOfGenericData(data, asked)
	case addr.Is4():
		return dns.TypeA
	case addr.Is6():
		return dns.TypeAAAA
	case len(data) == 1 && dns.IsFqdn(data[0]):
		return dns.TypeCNAME
	case len(data) > 1 && isNumber(data[0]) && strings.Contains(data[1], "."):
		return asked
	case len(data) > 4 && isKnownType(data[0]) && isNumber(data[1]) && isNumber(data[2]) && isNumber(data[3]):
		return dns.TypeRRSIG // the covered type, the algorithm, the labels and the TTL
	}
	return dns.TypeNone
}

func typeOfGenericData(data []string, asked uint16) uint16 {
	_, isName := genericName(data)
	if isName {
		return dns.TypeCNAME
	}
	_, err := genericService(data)
	raw, _ := genericData(data)
	coversAnswer := len(raw) > 2 && raw[0] == 0 && (uint16(raw[1]) == asked || uint16(raw[1]) == dns.TypeCNAME)
	if err != nil && coversAnswer {
		return dns.TypeRRSIG
	}
	return asked
}

func isNumber(field string) bool { return strings.Trim(field, "0123456789") == "" }

// shortRecord reads a line of dig +short. With +trace, the type stands before the data.
func (p *parser) shortRecord(fields []string) (line recordLine, isShort bool) {
	fields, identified := cutServer(fields)
	recordType := typeOfData(fields, cmp.Or(p.Subject.Type, dns.TypeHTTPS))
	if recordType != dns.TypeNone {
		return recordLine{typeName: dns.Type(recordType).String(), data: fields}, true
	}
	return recordLine{typeName: fields[0], data: fields[1:]}, identified
}

// addShortRecord adds a record of the subject, or of the name that its CNAMEs have led to.
func (p *parser) addShortRecord(line recordLine) error {
	if p.Subject.Name == "" {
		return ErrNoOwner
	}
	if p.owner.written == "" {
		p.owner = name{written: p.Subject.Name, host: p.Subject.Name}
		p.warn("the input has no TTL, so %d is used", DefaultTTL)
	}
	before := len(p.zone.Records)
	err := p.record(line)
	if len(p.zone.Records) > before && p.zone.Records[before].Type == dns.TypeCNAME {
		target := p.zone.Records[before].Target
		p.owner = name{written: target, host: target}
	}
	return err
}
