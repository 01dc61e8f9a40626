package zonefile

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// service reads the data of an HTTPS or SVCB record.
func (p *parser) service(data []string) (svcb.Record, error) {
	if data[0] == `\#` {
		return genericService(data[1:])
	}
	service, err := p.priorityAndTarget(data)
	if err != nil {
		return service, err
	}
	for _, field := range data[2:] {
		param, err := svcb.ParseParam(field)
		if err != nil {
			return service, err
		}
		if err := service.Add(param); err != nil {
			return service, err
		}
	}
	return service, nil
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

// unpackService unpacks RDATA, and rejects what the text form would, so that Parse accepts what Format writes.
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
