// Package zonefile reads the records that route a connection (A, AAAA, CNAME, HTTPS, SVCB) from zone-file text.
//
// It is more forgiving than a name server: TTL, class and final dot are optional, and letter case is free. Other record
// types are passed over, so a real zone can be read as it is.
package zonefile

import (
	"encoding/hex"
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
	Warnings []string // what was dropped, each with file and line
}

// Read parses the named file.
func Read(path string) (Zone, error) {
	text, err := textfile.Read(path)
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
	position string
	origin   string
	owner    string
	ownerErr error  // which matters only for a type that is kept
	ttl      uint32 // for a record without one
	ttlFixed bool   // by $TTL; until then a record inherits the last TTL given
}

func (p *parser) entry(e entry) error {
	fields := e.fields
	if strings.HasPrefix(fields[0], "$") {
		return p.directive(fields)
	}
	if !e.indented || p.owner == "" && p.ownerErr == nil || !continuesOwner(fields[0]) {
		if p.owner, p.ownerErr = p.ownerName(fields[0]); p.ownerErr != nil && fields[0] == "@" {
			return p.ownerErr // the names that follow are relative too
		}
		fields = fields[1:]
	}
	ttl := p.ttl
	for ; len(fields) > 0; fields = fields[1:] {
		if given, ok := parseTTL(fields[0]); ok {
			ttl = given
		} else if !strings.EqualFold(fields[0], "IN") {
			break
		}
	}
	if !p.ttlFixed {
		p.ttl = ttl
	}
	if len(fields) < 2 {
		return errors.New("want NAME [TTL] [IN] TYPE DATA, such as: app.test HTTPS 1 . port=8443")
	}
	return p.record(ttl, strings.ToUpper(fields[0]), fields[1:])
}

// continuesOwner tells a line that leaves its owner out from one that is merely indented.
func continuesOwner(field string) bool {
	_, isTTL := parseTTL(field)
	_, isType := parseType(strings.ToUpper(field))
	return isTTL || isType || draftTypes[strings.ToUpper(field)] != nil || strings.EqualFold(field, "IN")
}

func (p *parser) directive(fields []string) (err error) {
	switch name := strings.ToUpper(fields[0]); {
	case name != "$TTL" && name != "$ORIGIN":
		return fmt.Errorf("%.40q is not supported: only $ORIGIN and $TTL are", fields[0])
	case len(fields) != 2:
		return fmt.Errorf("%s takes one value", name)
	case name == "$TTL":
		if p.ttl, p.ttlFixed = parseTTL(fields[1]); !p.ttlFixed {
			return fmt.Errorf("bad TTL %.40q", fields[1])
		}
	case fields[1] == ".":
		p.origin = ""
	default:
		p.origin, err = p.name(fields[1])
	}
	return err
}

var keptTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeCNAME, dns.TypeHTTPS, dns.TypeSVCB}

func (p *parser) record(ttl uint32, typeName string, data []string) (err error) {
	r := dnsmsg.Record{Question: dnsmsg.Question{Name: p.owner}, TTL: ttl}
	var known bool
	r.Type, known = parseType(typeName)
	switch read := draftTypes[typeName]; {
	case known && !slices.Contains(keptTypes, r.Type):
		p.zone.Others++
		return nil
	case p.ownerErr != nil:
		return p.ownerErr
	case read != nil:
		return p.draftRecord(r, read, data)
	case !known:
		return fmt.Errorf("unknown record type %.40q (want A, AAAA, CNAME, HTTPS or SVCB)", typeName)
	}
	switch r.Type {
	case dns.TypeA, dns.TypeAAAA:
		addr, err := netip.ParseAddr(data[0])
		if err != nil || len(data) > 1 || addr.Zone() != "" || addr.Is4() != (r.Type == dns.TypeA) {
			return fmt.Errorf("%s takes one address of its family, not %.60q", typeName, strings.Join(data, " "))
		}
		r.Data = addr.AsSlice()
	case dns.TypeCNAME:
		if len(data) > 1 {
			return errors.New("CNAME takes one name")
		}
		if r.Target, err = p.name(data[0]); err != nil {
			return err
		}
	default:
		service, err := p.service(data)
		if err != nil {
			return err
		}
		return p.addService(r, service)
	}
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

func (p *parser) addService(r dnsmsg.Record, service svcb.Record) (err error) {
	if err := service.Consistent(); err != nil {
		return err
	}
	if r.Data, err = service.Pack(); err != nil {
		return err
	}
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

func (p *parser) service(data []string) (svcb.Record, error) {
	if data[0] == `\#` {
		return genericService(data[1:])
	}
	service, err := p.serviceHead(data)
	if err != nil {
		return service, err
	}
	for _, field := range data[2:] {
		param, err := svcb.ParseParam(field)
		if err == nil {
			err = service.Add(param)
		}
		if err != nil {
			return service, err
		}
	}
	return service, nil
}

// serviceHead reads the priority and the target.
func (p *parser) serviceHead(data []string) (svcb.Record, error) {
	priority, err := strconv.ParseUint(data[0], 10, 16)
	if err != nil {
		return svcb.Record{}, fmt.Errorf("bad priority %.40q: want 0 for an alias, or 1 to 65535", data[0])
	}
	if len(data) < 2 || strings.Contains(data[1], "=") {
		return svcb.Record{}, errors.New(`the target is missing: write "." for the owner itself`)
	}
	service := svcb.Record{Priority: uint16(priority), Target: "."}
	if data[1] != "." {
		service.Target, err = p.name(data[1])
	}
	return service, err
}

// genericService reads the form of RFC 3597 §5: a length, then hexadecimal.
func genericService(fields []string) (svcb.Record, error) {
	if len(fields) > 0 {
		data, err := hex.DecodeString(strings.Join(fields[1:], ""))
		if err == nil && strconv.Itoa(len(data)) == fields[0] {
			return unpackService(data)
		}
	}
	return svcb.Record{}, errors.New(`\# takes a length, then that many bytes in hexadecimal`)
}

// unpackService holds RDATA to the rules of the text form, so that whatever is read can be written again.
func unpackService(data []byte) (svcb.Record, error) {
	service, err := svcb.Unpack(data)
	if err != nil {
		return service, err
	}
	if service.Target != "." && !hostname.IsName(service.Target) {
		return service, fmt.Errorf("the target %q is not a host name", service.Target)
	}
	for _, param := range service.Params {
		if _, err := svcb.ParseParam(param.String()); err != nil {
			return service, err
		}
	}
	return service, nil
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
		if isDigit := '0' <= c && c <= '9'; isDigit {
			number, afterDigit = number*10+uint64(c-'0'), true
		} else if unit := ttlUnits[c]; unit != 0 && afterDigit {
			total, number, afterDigit = total+number*unit, 0, false
		} else {
			return 0, false
		}
		if total+number > math.MaxInt32 {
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
