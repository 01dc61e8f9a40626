// Package zonefile reads the records that route a connection (A, AAAA, CNAME, HTTPS, SVCB) from zone-file text.
//
// It is more forgiving than a name server: TTL, class and final dot are optional, and letter case is free. Other record
// types are skipped, so a real zone can be read as it is.
package zonefile

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// DefaultTTL is the TTL of a record when neither it, an earlier record nor $TTL gives one.
const DefaultTTL = 300

// A Zone is the contents of a file.
type Zone struct {
	Records  []dnsmsg.Record
	Others   int      // records of other types
	Warnings []string // what was dropped or is doubtful, each with file and line
}

// Read parses the named file.
func Read(path string) (Zone, error) {
	text, err := textfile.Zone.Read(path)
	if err != nil {
		return Zone{}, err
	}
	return Parse(path, text)
}

// Parse parses decoded text. An error gives the file's name, the line and the cause.
func Parse(file, text string) (Zone, error) {
	p := parser{ttl: DefaultTTL}
	in := scanner{rest: text}
	for {
		e, err := in.next()
		if err == nil && len(e.fields) == 0 {
			return p.zone, nil
		}
		p.position = fmt.Sprintf("%s:%d", file, e.line)
		if err == nil {
			err = p.entry(e)
		}
		if err != nil {
			return Zone{}, fmt.Errorf("%s: %w", p.position, err)
		}
	}
}

type parser struct {
	zone     Zone
	position string // FILE:LINE of the current entry
	origin   string // from $ORIGIN
	owner    string // of the current record, or of the last if the current one names none
	ownerErr error  // why owner is invalid; reported only for a record of a type that is kept
	ttl      uint32 // for a record without one
	ttlFixed bool   // ttl comes from $TTL; until then a record inherits the last TTL given
}

// entry reads a directive, or a record of the form [NAME] [TTL] [IN] TYPE DATA.
func (p *parser) entry(e entry) error {
	fields := e.fields
	if strings.HasPrefix(fields[0], "$") {
		return p.directive(fields)
	}
	// An indented line omits its owner (RFC 1035 §5.1), unless it is the first record or starts with a name anyway.
	hasPreviousOwner := p.owner != "" || p.ownerErr != nil
	omitsOwner := e.indented && hasPreviousOwner && isTTLClassOrType(fields[0])
	if !omitsOwner {
		p.owner, p.ownerErr = p.ownerName(fields[0])
		if p.ownerErr != nil && fields[0] == "@" {
			return p.ownerErr // $ORIGIN is missing, so the file's other relative names would be misread too
		}
		fields = fields[1:]
	}
	ttl, fields := cutTTLAndClass(fields, p.ttl)
	if !p.ttlFixed {
		p.ttl = ttl
	}
	if len(fields) < 2 {
		return errors.New("want NAME [TTL] [IN] TYPE DATA, such as: app.test HTTPS 1 . port=8443")
	}
	return p.record(ttl, strings.ToUpper(fields[0]), fields[1:])
}

// cutTTLAndClass removes the optional TTL and class, in either order, from the start of fields.
func cutTTLAndClass(fields []string, defaultTTL uint32) (ttl uint32, rest []string) {
	ttl = defaultTTL
	for i, field := range fields {
		if given, ok := parseTTL(field); ok {
			ttl = given
		} else if !strings.EqualFold(field, "IN") {
			return ttl, fields[i:]
		}
	}
	return ttl, nil
}

func isTTLClassOrType(field string) bool {
	upper := strings.ToUpper(field)
	_, isTTL := parseTTL(field)
	_, isType := parseType(upper)
	_, isDraftType := draftTypes[upper]
	return isTTL || isType || isDraftType || strings.EqualFold(field, "IN")
}

func (p *parser) directive(fields []string) (err error) {
	name := strings.ToUpper(fields[0])
	switch {
	case name != "$TTL" && name != "$ORIGIN":
		return fmt.Errorf("%.40q is not supported: only $ORIGIN and $TTL are", fields[0])
	case len(fields) != 2:
		return fmt.Errorf("%s takes one value", name)
	case name == "$TTL":
		ttl, ok := parseTTL(fields[1])
		if !ok {
			return fmt.Errorf("bad TTL %.40q", fields[1])
		}
		p.ttl, p.ttlFixed = ttl, true
	case fields[1] == ".":
		p.origin = ""
	default:
		p.origin, err = p.name(fields[1])
	}
	return err
}

var keptTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeCNAME, dns.TypeHTTPS, dns.TypeSVCB}

// record adds a record of the current owner to the zone, or counts it if its type is not kept.
func (p *parser) record(ttl uint32, typeName string, data []string) error {
	recordType, known := parseType(typeName)
	if known && !slices.Contains(keptTypes, recordType) {
		p.zone.Others++
		return nil
	}
	if p.ownerErr != nil {
		return p.ownerErr
	}
	r := dnsmsg.Record{Question: dnsmsg.Question{Name: p.owner, Type: recordType}, TTL: ttl}
	if read, ok := draftTypes[typeName]; ok {
		return p.addDraftRecord(r, read, data)
	}
	switch {
	case !known:
		return fmt.Errorf("unknown record type %.40q (want A, AAAA, CNAME, HTTPS or SVCB)", typeName)
	case r.IsAddress():
		return p.addAddress(r, typeName, data)
	case r.Type == dns.TypeCNAME:
		return p.addCNAME(r, data)
	default:
		service, err := p.service(data)
		if err != nil {
			return err
		}
		return p.addService(r, service)
	}
}

func (p *parser) addAddress(r dnsmsg.Record, typeName string, data []string) error {
	addr, err := netip.ParseAddr(data[0])
	rightFamily := addr.Is4() == (r.Type == dns.TypeA)
	valid := err == nil && rightFamily && addr.Zone() == ""
	if !valid || len(data) > 1 {
		return fmt.Errorf("%s takes one address of its family, not %.60q", typeName, strings.Join(data, " "))
	}
	r.Data = addr.AsSlice()
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

func (p *parser) addCNAME(r dnsmsg.Record, data []string) error {
	if len(data) > 1 {
		return errors.New("CNAME takes one name")
	}
	target, err := p.name(data[0])
	if err != nil {
		return err
	}
	r.Target = target
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

func (p *parser) addService(r dnsmsg.Record, service svcb.Record) (err error) {
	if err := service.Consistent(); err != nil {
		return err
	}
	if err := service.CheckOpaque(); err != nil {
		p.warn("%v, so a client that knows this key may ignore every record of %s", err, r.Name)
	}
	if r.Data, err = service.Pack(); err != nil {
		return err
	}
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

func (p *parser) ownerName(field string) (string, error) {
	if field == "*" && p.origin != "" {
		return "*." + p.origin, nil
	}
	if parent, ok := strings.CutPrefix(field, "*."); ok {
		name, err := p.name(parent)
		return "*." + name, err
	}
	return p.name(field)
}

// name completes and normalises a name. Without $ORIGIN every name is absolute.
func (p *parser) name(field string) (string, error) {
	switch {
	case field == "@" && p.origin == "":
		return "", errors.New("@ needs an $ORIGIN line before it")
	case field == "@":
		return p.origin, nil
	case p.origin != "" && !strings.HasSuffix(field, "."):
		field += "." + p.origin
	}
	name, err := hostname.Normalize(field)
	if err == nil && !hostname.IsName(name) {
		err = fmt.Errorf("%s is an address where a name belongs: use an A or AAAA record, or a hint", name)
	}
	return name, err
}

func parseType(name string) (uint16, bool) {
	if digits, ok := strings.CutPrefix(name, "TYPE"); ok {
		n, err := strconv.ParseUint(digits, 10, 16)
		return uint16(n), err == nil
	}
	code, ok := dns.StringToType[name]
	return code, ok
}

var ttlUnits = map[rune]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800}

// parseTTL reads seconds, or BIND's form such as 1h30m.
func parseTTL(field string) (uint32, bool) {
	var total, number uint64
	afterDigit := false
	for _, c := range strings.ToLower(field) {
		isDigit := '0' <= c && c <= '9'
		unit, isUnit := ttlUnits[c]
		switch {
		case isDigit:
			number = number*10 + uint64(c-'0')
		case isUnit && afterDigit:
			total += number * unit
			number = 0
		default:
			return 0, false
		}
		afterDigit = isDigit
		if total+number > math.MaxInt32 { // RFC 2181 §8
			return 0, false
		}
	}
	return uint32(total + number), true
}

// Format writes records one on each line, with absolute names.
func Format(records []dnsmsg.Record) string {
	var text strings.Builder
	for _, r := range records {
		text.WriteString(r.String() + "\n")
	}
	return text.String()
}
