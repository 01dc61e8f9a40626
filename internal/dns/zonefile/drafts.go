package zonefile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/wire/altsvc"
)

// The types of the drafts that preceded RFC 9460. Both become HTTPS.
const (
	typeHTTP     = "HTTP"
	typeHTTPSSVC = "HTTPSSVC"
)

func isDraftType(word string) bool { return word == typeHTTP || word == typeHTTPSSVC }

// isDraftSVCB reports whether the data of an SVCB record has a form that only draft-nygren-dnsop-svcb-httpssvc allows.
func isDraftSVCB(data []string) bool {
	if len(data) == 1 {
		return strings.Contains(data[0], ".") // an alias without a priority
	}
	var hints []string
	for _, field := range data[2:] {
		name, _, _ := strings.Cut(strings.ToLower(field), "=")
		if isESNI(name) || slices.Contains(hints, name) {
			return true
		}
		if isHint(name) {
			hints = append(hints, name)
		}
	}
	return false
}

func isESNI(name string) bool { return name == "esnikeys" || name == "esniconfig" }

// errDiscarded stands for a record that its draft tells clients to ignore. A warning has said so.
var errDiscarded = errors.New("discarded")

// A draftRecord is a record of a draft in today's terms. A draft's service record can have priority 0.
type draftRecord struct {
	svcb.Record
	isService bool
}

// A draftSet is the service records of one owner that were written in a draft's form.
type draftSet struct {
	indexes []int // in Zone.Records, of those whose priority was not 0
	raised  bool  // some priority was 0
	hasOne  bool  // some priority was 1 already
}

func (p *parser) addDraftRecord(r dnsmsg.Record, line recordLine) error {
	draft, err := p.draftRecord(line)
	if errors.Is(err, errDiscarded) {
		return nil
	}
	if err != nil {
		return err
	}
	if !draft.isService {
		return p.addService(r, draft.Record)
	}

	set, index := p.draftSets[r.Question], len(p.zone.Records)
	set.hasOne = set.hasOne || draft.Priority == 1
	if draft.Priority == 0 {
		p.warn("priority 0 becomes 1, since 0 now means an alias")
		draft.Priority = 1
		set.raised = true
	} else {
		set.indexes = append(set.indexes, index)
	}
	p.draftSets[r.Question] = set
	return p.addService(r, draft.Record)
}

// keepDraftOrder moves the other records of a set down by one, where priority 0 became 1 and would now tie with them.
func (p *parser) keepDraftOrder() {
	for _, set := range p.draftSets {
		if !set.raised || !set.hasOne {
			continue
		}
		for _, i := range set.indexes {
			data := p.zone.Records[i].Data
			priority := binary.BigEndian.Uint16(data)
			binary.BigEndian.PutUint16(data, min(priority, math.MaxUint16-1)+1)
		}
	}
}

// draftRecord reads the data of a record. The drafts differ in syntax, and the fields tell them apart.
func (p *parser) draftRecord(line recordLine) (draftRecord, error) {
	data := line.data
	if line.typeName == typeHTTP {
		return p.httpRecord(data)
	}
	if len(data) == 1 {
		return p.draftAlias(data[0])
	}
	_, err := strconv.Atoi(data[1])
	if err == nil && line.typeName == typeHTTPSSVC { // a priority in second place, after a record type
		return p.altSvcForm(data)
	}
	return p.keyValueForm(data)
}

// httpRecord reads draft-bellis-dnsop-http-record, which is an alias that leaves the scheme as it is.
func (p *parser) httpRecord(data []string) (draftRecord, error) {
	if len(data) != 1 {
		return draftRecord{}, errors.New("an HTTP record takes one name; did you mean HTTPS?")
	}
	p.warn("the HTTP record becomes an HTTPS alias, which also upgrades http to https (RFC 9460 §9.5): the target must serve https")
	return p.draftAlias(data[0])
}

func (p *parser) draftAlias(target string) (draftRecord, error) {
	alias, err := p.priorityAndTarget([]string{"0", target})
	return draftRecord{Record: alias}, err
}

// keyValueForm reads draft-nygren-dnsop-svcb-httpssvc: PRIORITY TARGET KEY=VALUE... Any parameter makes a service record.
func (p *parser) keyValueForm(data []string) (draftRecord, error) {
	service, err := p.priorityAndTarget(data)
	if err != nil {
		return draftRecord{}, err
	}
	fields := joinFoldedECH(data[2:])
	if len(fields) == 0 && !service.IsAlias() && service.Target != "." {
		p.warn("the record is read as a service record; if it is an alias, as in the first drafts, give it priority 0")
	}
	params, err := p.draftParams(fields)
	if err != nil {
		return draftRecord{}, err
	}
	service, err = withParams(service, params)
	return draftRecord{Record: service, isService: len(fields) > 0 || !service.IsAlias()}, err
}

// draftParams reads KEY=VALUE fields. Repeated hints are combined; of another key only the first counts.
func (p *parser) draftParams(fields []string) ([]svcb.Param, error) {
	var params []svcb.Param
	indexOf := map[svcb.Key]int{}
	for _, field := range fields {
		param, exists, err := p.draftParam(field)
		if err != nil {
			return nil, err
		}
		if !exists {
			continue
		}
		first, repeated := indexOf[param.Key]
		switch {
		case !repeated:
			indexOf[param.Key] = len(params)
			params = append(params, param)
		case isHint(param.Key.String()):
			p.warn("the values of %s are combined, since a key now stands only once", param.Key)
			params[first].Value = append(params[first].Value, param.Value...)
		default:
			p.warn("%s is given twice, and only the first counts", param.Key)
		}
	}
	return params, nil
}

// draftKeyNumbers has the draft's numbers that differ from today's or mean the same. Its other low numbers have no form now.
var draftKeyNumbers = map[svcb.Key]svcb.Key{1: svcb.KeyALPN, 2: svcb.KeyPort, 4: svcb.KeyIPv4Hint, 6: svcb.KeyIPv6Hint}

// draftParam reads one KEY=VALUE field. It warns if RFC 9460 has no such parameter.
func (p *parser) draftParam(field string) (param svcb.Param, exists bool, err error) {
	name, text, _ := strings.Cut(field, "=")
	name = strings.ToLower(name)
	key, generic, err := svcb.ParseKey(name)
	if err != nil {
		return param, false, p.dropParam(name)
	}
	if !generic || key > svcb.KeyOHTTP {
		param, err = svcb.ParseParam(field)
		return param, true, err
	}

	key, exists = draftKeyNumbers[key]
	value, err := svcb.Unescape(text)
	switch {
	case err != nil:
	case key == svcb.KeyALPN: // one id, without a length
		param, err = svcb.NewParam(key, value)
	default:
		param, err = svcb.RawParam(key, []byte(value))
	}
	if !exists || err != nil {
		return param, false, p.dropParam(name)
	}
	return param, true, nil
}

// dropParam warns of a parameter that RFC 9460 does not have. It returns errDiscarded if the whole record must go.
func (p *parser) dropParam(name string) error {
	switch {
	case name == "persist":
		p.warn("the record is discarded, because it has persist")
		return errDiscarded
	case isESNI(name):
		p.warn("%s is dropped: ESNI keys are not ECH keys", name)
	default:
		p.warn("%.40q is dropped: it has no RFC 9460 form", name)
	}
	return nil
}

// missingSemicolon finds a parameter that follows a quoted value after a space alone, as in the draft's own examples.
var missingSemicolon = regexp.MustCompile(`"\s+([A-Za-z][\w-]*=)`)

// altSvcForm reads draft-nygren-httpbis-httpssvc: TYPE PRIORITY TARGET "ALT-SVC VALUE".
func (p *parser) altSvcForm(data []string) (draftRecord, error) {
	recordType, err := strconv.ParseUint(data[0], 10, 8)
	if err != nil {
		return draftRecord{}, fmt.Errorf("bad record type %.40q: want 0 for an alias, or 1", data[0])
	}
	if recordType > 1 { // §2.3
		p.warn("the record is discarded, because its record type is neither 0 nor 1")
		return draftRecord{}, errDiscarded
	}
	omitsTarget := len(data) == 3 && strings.HasPrefix(data[2], `"`) // §2.1
	if omitsTarget && recordType == 1 {
		data = []string{data[0], data[1], ".", data[2]}
	}
	service, err := p.priorityAndTarget(data[1:])
	switch {
	case err != nil:
		return draftRecord{}, err
	case recordType == 0 && service.IsAlias():
		return draftRecord{Record: service}, nil
	case recordType == 0:
		return draftRecord{}, errors.New("want record type 0 with priority 0, or record type 1")
	case len(data) != 4:
		return draftRecord{}, errors.New("record type 1 takes a priority, a target and one quoted Alt-Svc value")
	}
	service, err = p.withAltSvcValue(service, data[3])
	return draftRecord{Record: service, isService: true}, err
}

func (p *parser) withAltSvcValue(service svcb.Record, field string) (svcb.Record, error) {
	value, err := svcb.Unescape(field)
	if err != nil {
		return service, err
	}
	value = strings.ReplaceAll(value, "\n", " ")
	value = missingSemicolon.ReplaceAllString(value, `"; $1`)
	alts, err := altsvc.Parse(value)
	if err != nil {
		return service, fmt.Errorf("bad Alt-Svc value: %w", err)
	}
	if len(alts) != 1 || alts[0].Host != "" {
		return service, errors.New(`want one Alt-Svc value without a host, such as "h2=\":8002\""`)
	}
	return p.withAlternative(service, alts[0])
}

// withAlternative returns service with the protocol and port of alt, and warns of the rest of alt.
func (p *parser) withAlternative(service svcb.Record, alt altsvc.Alternative) (svcb.Record, error) {
	if slices.ContainsFunc(alt.Params, func(param altsvc.Param) bool { return param.Name == "persist" }) {
		return service, p.dropParam("persist")
	}
	for _, param := range alt.Params {
		_ = p.dropParam(param.Name) // only persist fails
	}
	if alt.MaxAge != altsvc.DefaultMaxAge {
		p.warn("ma is dropped: the TTL takes its place")
	}
	if alt.ALPN == "hq" {
		alt.ALPN = "h3"
		p.warn("hq is an early name of h3, and becomes that")
	}
	err := service.SetAlternative(alt.ALPN, alt.Port)
	return service, err
}
