package zonefile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/wire/altsvc"
)

// A draftReader reads a record in the syntax of a draft that preceded RFC 9460. It returns errDiscarded for a record
// that is to be left out.
type draftReader func(p *parser, data []string) (svcb.Record, error)

var draftTypes = map[string]draftReader{"HTTP": (*parser).httpRecord, "HTTPSSVC": (*parser).httpssvcRecord}

var errDiscarded = errors.New("discarded")

func (p *parser) addDraftRecord(r dnsmsg.Record, read draftReader, data []string) error {
	service, err := read(p, data)
	if errors.Is(err, errDiscarded) {
		return nil
	}
	if err != nil {
		return err
	}
	r.Type = dns.TypeHTTPS
	return p.addService(r, service)
}

func (p *parser) warn(format string, args ...any) {
	p.zone.Warnings = append(p.zone.Warnings, p.position+": "+fmt.Sprintf(format, args...))
}

// httpRecord reads draft-bellis-dnsop-http-record, which is an alias.
func (p *parser) httpRecord(data []string) (svcb.Record, error) {
	if len(data) != 1 {
		return svcb.Record{}, errors.New("an HTTP record takes one name; did you mean HTTPS?")
	}
	return p.priorityAndTarget([]string{"0", data[0]})
}

// httpssvcRecord reads an HTTPSSVC record. Its drafts differ in syntax, and the fields tell them apart.
func (p *parser) httpssvcRecord(data []string) (svcb.Record, error) {
	if len(data) == 1 {
		return p.httpRecord(data)
	}
	if _, err := strconv.Atoi(data[1]); err == nil { // a priority in second place, after a record type
		return p.altSvcForm(data)
	}
	return p.keyValueForm(data)
}

// keyValueForm reads draft-nygren-dnsop-svcb-httpssvc: PRIORITY TARGET KEY=VALUE...
func (p *parser) keyValueForm(data []string) (svcb.Record, error) {
	service, err := p.priorityAndTarget(data)
	if err != nil {
		return service, err
	}
	if service.IsAlias() && len(data) > 2 { // in that draft, any parameter makes a service record
		p.warn("priority 0 becomes 1, since 0 now means an alias")
		service.Priority = 1
	}
	for _, field := range data[2:] {
		if err := p.addDraftParam(&service, field); err != nil {
			return service, err
		}
	}
	return service, nil
}

// addDraftParam adds a KEY=VALUE field to service, or drops it if RFC 9460 has no such parameter.
func (p *parser) addDraftParam(service *svcb.Record, field string) error {
	name, value, _ := strings.Cut(field, "=")
	name = strings.ToLower(name)
	key, generic, err := svcb.ParseKey(name)
	renumbered := generic && key <= svcb.KeyOHTTP // the draft's key2, say, is not today's key2
	if err != nil || renumbered {
		return p.dropParam(name)
	}
	param, err := svcb.ParseParam(name + "=" + value)
	if err != nil {
		return err
	}
	return service.Add(param)
}

// dropParam warns of a parameter that RFC 9460 does not have. It returns errDiscarded if the whole record must go.
func (p *parser) dropParam(name string) error {
	switch name {
	case "persist":
		p.warn("the record is discarded, because it has persist")
		return errDiscarded
	case "esnikeys", "esniconfig":
		p.warn("%s is dropped: ESNI keys are not ECH keys", name)
	default:
		p.warn("%.40q is dropped: it has no RFC 9460 form", name)
	}
	return nil
}

// missingSemicolon finds a parameter that follows a quoted value after a space alone, as in the draft's own examples.
var missingSemicolon = regexp.MustCompile(`"\s+([A-Za-z][\w-]*=)`)

// altSvcForm reads draft-nygren-httpbis-httpssvc: TYPE PRIORITY TARGET "ALT-SVC VALUE".
func (p *parser) altSvcForm(data []string) (svcb.Record, error) {
	service, err := p.priorityAndTarget(data[1:])
	switch {
	case err != nil:
		return service, err
	case data[0] == "0" && service.IsAlias():
		return service, nil
	case data[0] != "1":
		return service, errors.New("want record type 0 with priority 0, or record type 1")
	case len(data) != 4:
		return service, errors.New("record type 1 takes a priority, a target and one quoted Alt-Svc value")
	case service.IsAlias():
		service.Priority = 1
		p.warn("priority 0 becomes 1, since 0 now means an alias")
	}
	value, err := svcb.Unescape(data[3])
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
