package zonefile

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// addService adds an HTTPS or SVCB record, and warns of what a client will not understand as it was meant.
func (p *parser) addService(r dnsmsg.Record, service svcb.Record) error {
	if err := service.Consistent(); err != nil {
		return err
	}
	if err := service.CheckOpaque(); err != nil {
		p.warn("%v, so a client that knows this key may ignore every record of %s", err, r.Name)
	}
	if err := service.CheckALPN(); err != nil {
		p.warn("%v", err)
	}
	scheme, _, _ := svcb.OriginOf(r.Name)
	if scheme == "http" && r.Type == dns.TypeHTTPS {
		p.warn("no client asks for %s: an http URL uses the records of its https form, under _https", r.Name)
	}
	data, err := service.Pack()
	if err != nil {
		return err
	}
	r.Data = slices.Clone(data) // Pack leaves room for the longest target, which would double a zone's memory
	p.zone.Records = append(p.zone.Records, r)
	return nil
}

// service reads the data of an HTTPS or SVCB record.
func (p *parser) service(data []string) (svcb.Record, error) {
	if data[0] == genericMark {
		return genericService(data)
	}
	service, err := p.priorityAndTarget(data)
	if err != nil {
		return service, err
	}
	var params []svcb.Param
	for _, field := range joinFoldedECH(data[2:]) {
		if isAutomaticHint(field) {
			p.warn("%s is dropped: PowerDNS fills it in from the target's addresses", field)
			continue
		}
		param, err := svcb.ParseParam(field)
		if err != nil {
			return service, err
		}
		params = append(params, param)
	}
	return withParams(service, params)
}

// withParams sorts the parameters first, so that adding each takes constant time.
func withParams(service svcb.Record, params []svcb.Param) (svcb.Record, error) {
	slices.SortFunc(params, func(a, b svcb.Param) int { return cmp.Compare(a.Key, b.Key) })
	for _, param := range params {
		if err := service.Add(param); err != nil {
			return service, err
		}
	}
	return service, nil
}

func isAutomaticHint(field string) bool {
	name, value, _ := strings.Cut(field, "=")
	return isHint(name) && strings.Trim(value, `"`) == "auto"
}

func isHint(name string) bool {
	return strings.EqualFold(name, svcb.KeyIPv4Hint.String()) || strings.EqualFold(name, svcb.KeyIPv6Hint.String())
}

// joinFoldedECH joins a value of ech that was folded over several lines. An ECHConfigList starts with its length, so the
// pieces are joined only if they add up to that.
func joinFoldedECH(fields []string) []string {
	const prefix, firstGroup = "ech=", 4
	start := slices.IndexFunc(fields, func(field string) bool { return strings.HasPrefix(field, prefix) })
	if start < 0 || len(fields[start]) < len(prefix)+firstGroup {
		return fields
	}
	head, err := base64.StdEncoding.DecodeString(fields[start][len(prefix):][:firstGroup])
	if err != nil || len(head) < 2 {
		return fields
	}
	missing := len(prefix) + base64.StdEncoding.EncodedLen(2+int(binary.BigEndian.Uint16(head)))
	end := start
	for ; end < len(fields) && missing > 0; end++ {
		missing -= len(fields[end])
	}
	joined := strings.Join(fields[start:end], "")
	_, err = base64.StdEncoding.DecodeString(joined[len(prefix):])
	if missing != 0 || err != nil {
		return fields
	}
	return slices.Concat(fields[:start], []string{joined}, fields[end:])
}

// priorityAndTarget reads the first two fields of an HTTPS or SVCB record.
func (p *parser) priorityAndTarget(data []string) (svcb.Record, error) {
	priority, err := strconv.ParseUint(data[0], 10, 16)
	if err != nil {
		return svcb.Record{}, fmt.Errorf("bad priority %.40q: want 0 for an alias, or 1 to 65535", data[0])
	}
	if len(data) < 2 || strings.Contains(data[1], "=") {
		return svcb.Record{}, errors.New(`the target is missing: write "." for the owner itself`)
	}
	service := svcb.Record{Priority: uint16(priority), Target: "."}
	if data[1] != "." {
		service.Target, err = p.target(data[1])
	}
	return service, err
}

// genericService reads the generic form, and rejects what the text form would, so that Parse accepts what Format writes.
func genericService(fields []string) (svcb.Record, error) {
	data, err := genericData(fields)
	if err != nil {
		return svcb.Record{}, err
	}
	service, err := svcb.Unpack(data)
	if err != nil {
		return service, err
	}
	if service.Target != "." && !hostname.IsName(service.Target) {
		return service, notHostError{service.Target}
	}
	for _, param := range service.Params {
		if _, err := svcb.ParseParam(param.String()); err != nil {
			return service, err
		}
	}
	return service, nil
}
