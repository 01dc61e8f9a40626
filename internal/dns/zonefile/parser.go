package zonefile

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	maxWarnings = 100
	genericMark = `\#` // starts data in the generic form of RFC 3597 §5
)

type parser struct {
	Options
	files *includes // nil if $INCLUDE and $GENERATE are not allowed
	zone  Zone

	position position // of the current entry
	origin   origin
	owner    name   // of the current record, or of the last if the current one names none
	ttl      uint32 // for a record without one
	ttlFrom  ttlSource
	isShort  bool // the text is the output of dig +short

	draftSets    map[dnsmsg.Question]draftSet
	lastTopLabel string          // of the last owner with a final dot
	firstUnknown error           // about the first record of a type that is not known
	sawKnownType bool            // so the file is a zone
	warned       map[string]bool // the topics of warnOnce
	moreWarnings int             // beyond maxWarnings
}

type position struct {
	file *source
	line int
}

func (p position) String() string { return fmt.Sprintf("%s:%d", p.file.name, p.line) }

// A ttlSource says where the TTL of a record without one comes from.
type ttlSource int

const (
	ttlBuiltIn    ttlSource = iota
	ttlLastRecord           // RFC 1035 §5.1
	ttlDirective            // RFC 2308 §4
)

// A lineError is an error at a position, which may be in an included file.
type lineError struct {
	position position
	err      error
}

func (e lineError) Error() string { return fmt.Sprintf("%s: %v", e.position, e.err) }
func (e lineError) Unwrap() error { return e.err }

func newParser(o Options, files *includes) *parser {
	return &parser{
		Options:   o,
		files:     files,
		ttl:       DefaultTTL,
		draftSets: map[dnsmsg.Question]draftSet{},
		warned:    map[string]bool{},
	}
}

func (p *parser) parse(root *source) (Zone, error) {
	p.isShort = isDigShort(root.text)
	p.origin = p.initialOrigin(root)
	if err := p.readSource(root); err != nil {
		return Zone{}, err
	}
	if p.firstUnknown != nil && !p.sawKnownType {
		return Zone{}, p.firstUnknown
	}
	p.keepDraftOrder()
	if p.moreWarnings > 0 {
		p.zone.Warnings = append(p.zone.Warnings, fmt.Sprintf("%s: %d more warnings are not shown", root.name, p.moreWarnings))
	}
	return p.zone, nil
}

func (p *parser) readSource(file *source) error {
	in := scanner{rest: file.text}
	for {
		e, err := in.next()
		if err == nil && len(e.fields) == 0 {
			return nil
		}
		p.position = position{file, e.line}
		if err == nil {
			err = p.entry(e)
		}
		if err == nil {
			continue
		}
		if _, hasPosition := errors.AsType[lineError](err); hasPosition {
			return err
		}
		return lineError{p.position, err}
	}
}

func (p *parser) warn(format string, args ...any) {
	if len(p.zone.Warnings) == maxWarnings {
		p.moreWarnings++
		return
	}
	p.zone.Warnings = append(p.zone.Warnings, p.position.String()+": "+fmt.Sprintf(format, args...))
}

// warnOnce is warn for what tends to hold for many lines of a file, and has one remedy.
func (p *parser) warnOnce(topic, format string, args ...any) {
	if !p.warned[topic] {
		p.warned[topic] = true
		p.warn(format, args...)
	}
}

// entry reads a directive, or a record of the form [NAME] [TTL] [CLASS] TYPE DATA.
func (p *parser) entry(e entry) error {
	if strings.HasPrefix(e.fields[0], "$") {
		return p.directive(e.fields)
	}
	if p.isShort {
		line, isShort := p.shortRecord(e.fields)
		if isShort {
			return p.addShortRecord(line)
		}
	}
	if p.owner.written != "" && e.omitsOwner() {
		return p.record(splitRecord(e.fields))
	}
	line := splitRecord(e.fields[1:])
	if err := p.setOwner(e.fields[0], line); err != nil {
		return err
	}
	return p.record(line)
}

// record adds a record of the current owner to the zone, or counts it if it is passed over.
func (p *parser) record(line recordLine) error {
	mayBeEmpty := line.typeName == "APL" // RFC 3123 §5
	if len(line.data) == 0 && !mayBeEmpty {
		return errors.New("want NAME [TTL] [IN] TYPE DATA, such as: app.test HTTPS 1 . port=8443")
	}
	ttl := p.ttlOf(line)
	if !isKnownType(line.typeName) {
		return p.passOverUnknown(line)
	}
	p.sawKnownType = true
	if line.otherClass || !isKeptType(line.typeName) {
		p.zone.Others++
		return nil
	}
	err := p.addRecord(line, ttl)
	if _, isNotHost := errors.AsType[notHostError](err); isNotHost {
		p.warn("the record is passed over: %v", err)
		p.zone.Others++
		return nil
	}
	return err
}

// ttlOf returns a record's TTL, and notes what it means for the records after it.
func (p *parser) ttlOf(line recordLine) uint32 {
	const soaFields = 7
	switch {
	case line.hasTTL && (p.ttlFrom == ttlDirective || line.otherClass):
		return line.ttl
	case line.hasTTL:
		p.ttl, p.ttlFrom = line.ttl, ttlLastRecord
	case p.ttlFrom == ttlBuiltIn && line.typeName == "SOA" && len(line.data) == soaFields:
		minimum, ok := parseTTL(line.data[soaFields-1]) // what $TTL was before RFC 2308
		if ok {
			p.ttl, p.ttlFrom = minimum, ttlDirective
		}
	}
	return p.ttl
}

func (p *parser) passOverUnknown(line recordLine) error {
	unknown := func() error {
		return fmt.Errorf("unknown record type %.40q (want A, AAAA, CNAME, HTTPS or SVCB)", line.typeName)
	}
	_, isHostsLine := hostname.Addr(p.owner.written)
	if line.isMistyped() || isHostsLine {
		return unknown()
	}
	if p.firstUnknown == nil {
		p.firstUnknown = lineError{p.position, unknown()}
	}
	p.zone.Others++
	if slices.Contains(providerAliases, line.typeName) {
		p.warn("the provider's alias at %.80q is passed over, so it gives the name no address", p.owner.written)
		return nil
	}
	p.warnOnce(line.typeName, "records of the unknown type %.40q are passed over", line.typeName)
	return nil
}

func (p *parser) addRecord(line recordLine, ttl uint32) error {
	owner, err := p.use(p.owner)
	if err != nil {
		return err
	}
	recordType, _ := parseType(line.typeName)
	r := dnsmsg.Record{Question: dnsmsg.Question{Name: owner, Type: recordType}, TTL: ttl}
	switch {
	case isDraftType(line.typeName):
		r.Type = dns.TypeHTTPS
		return p.addDraftRecord(r, line)
	case r.Type == dns.TypeSVCB && isDraftSVCB(line.data):
		return p.addDraftRecord(r, line)
	case r.IsAddress():
		return p.addAddress(r, line.data)
	case r.Type == dns.TypeCNAME:
		return p.addCNAME(r, line.data)
	}
	service, err := p.service(line.data)
	if err != nil {
		return err
	}
	return p.addService(r, service)
}

func (p *parser) addAddress(r dnsmsg.Record, data []string) error {
	if slices.Contains(providerSites, strings.ToLower(strings.Join(data, " "))) {
		p.warn("the provider's own site at %.80q is passed over, so it gives the name no address", r.Name)
		p.zone.Others++
		return nil
	}
	addr := parseAddress(data)
	rightFamily := addr.Is4() == (r.Type == dns.TypeA)
	if !addr.IsValid() || !rightFamily || addr.Zone() != "" {
		return fmt.Errorf("%s takes one address of its family, not %.60q", dns.Type(r.Type), strings.Join(data, " "))
	}
	r.Data = addr.AsSlice()
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

// parseAddress returns the zero Addr unless data is one address.
func parseAddress(data []string) (addr netip.Addr) {
	if data[0] == genericMark {
		raw, _ := genericData(data)
		addr, _ = netip.AddrFromSlice(raw)
	} else if len(data) == 1 {
		addr, _ = netip.ParseAddr(data[0])
	}
	return addr
}

func (p *parser) addCNAME(r dnsmsg.Record, data []string) (err error) {
	target, isName := data[0], len(data) == 1
	if data[0] == genericMark {
		target, isName = genericName(data)
	}
	if !isName {
		return errors.New("CNAME takes one name")
	}
	r.Target, err = p.target(target)
	if err != nil {
		return err
	}
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

// genericData reads the generic form: the mark, a length, then hexadecimal.
func genericData(fields []string) ([]byte, error) {
	if len(fields) > 1 {
		data, err := hex.DecodeString(strings.Join(fields[2:], ""))
		if err == nil && strconv.Itoa(len(data)) == fields[1] {
			return data, nil
		}
	}
	return nil, errors.New(`\# takes a length, then that many bytes in hexadecimal`)
}

// genericName returns the name that data in the generic form holds, if it holds just that.
func genericName(fields []string) (string, bool) {
	data, err := genericData(fields)
	if err != nil {
		return "", false
	}
	name, end, err := dns.UnpackDomainName(data, 0)
	return name, err == nil && end == len(data)
}
