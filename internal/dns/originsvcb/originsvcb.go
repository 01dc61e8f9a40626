// Package originsvcb reads and writes the JSON in which an origin describes its own records
// (draft-ietf-tls-wkech-11 §5).
package originsvcb

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// Limits of a document.
const (
	MaxSize      = 64 << 10
	maxEndpoints = 32
)

// A Document is an origin's records, and how often they may change.
type Document struct {
	RegenInterval uint32 // seconds
	Records       []svcb.Record
}

// TTL is half the interval, so that an ECH key expires from caches before the origin retires it (§6.2).
func (d Document) TTL() uint32 { return max(1, d.RegenInterval/2) }

// RRset returns the document as a set of DNS records, without repeats.
func (d Document) RRset(q dnsmsg.Question) ([]dnsmsg.Record, error) {
	var set []dnsmsg.Record
	for _, r := range d.Records {
		data, err := r.Pack()
		if err != nil {
			return nil, err
		}
		duplicate := slices.ContainsFunc(set, func(other dnsmsg.Record) bool { return bytes.Equal(other.Data, data) })
		if !duplicate {
			set = append(set, dnsmsg.Record{Question: q, TTL: d.TTL(), Data: data})
		}
	}
	return set, nil
}

// object is a JSON object. It is a map because encoding/json would match the fields of a struct in any letter case.
type object = map[string]json.RawMessage

// Parse reads a document. Whatever it returns is well formed and consistent.
func Parse(raw []byte) (Document, error) {
	top, err := parseTopLevel(raw)
	if err != nil {
		return Document{}, err
	}
	interval, ok := parsePositiveInt(top["regeninterval"], math.MaxUint32)
	if !ok {
		return Document{}, errors.New("regeninterval must be a positive whole number of seconds")
	}
	records, err := parseEndpoints(top["endpoints"])
	if err != nil {
		return Document{}, err
	}
	return Document{RegenInterval: interval, Records: records}, nil
}

func parseTopLevel(raw []byte) (object, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, err
	}
	var top object
	err = json.Unmarshal([]byte(text), &top)
	if syntaxErr, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + strings.Count(text[:syntaxErr.Offset], "\n")
		return nil, fmt.Errorf("line %d: not JSON: %w", line, err)
	}
	if err != nil {
		return nil, errors.New("not a JSON object")
	}
	return top, nil
}

func parseEndpoints(raw json.RawMessage) ([]svcb.Record, error) {
	var endpoints []object
	err := json.Unmarshal(raw, &endpoints)
	if err != nil || len(endpoints) == 0 || len(endpoints) > maxEndpoints {
		return nil, fmt.Errorf("endpoints must be an array of 1 to %d objects", maxEndpoints)
	}
	var records []svcb.Record
	priority := uint16(1) // an endpoint without a priority has that of the one before it
	for i, endpoint := range endpoints {
		r, err := parseEndpoint(endpoint, priority)
		if err != nil {
			return nil, fmt.Errorf("endpoint %d: %w", i+1, err)
		}
		if r.IsAlias() && len(endpoints) > 1 {
			return nil, fmt.Errorf("endpoint %d: an alias must be the only endpoint", i+1)
		}
		records = append(records, r)
		priority = r.Priority
	}
	return records, nil
}

// parsePositiveInt reads a whole number from 1 to limit, in any of JSON's notations.
func parsePositiveInt(raw json.RawMessage, limit float64) (uint32, bool) {
	var n float64
	if err := json.Unmarshal(raw, &n); err != nil {
		return 0, false
	}
	inRange := 1 <= n && n <= limit
	return uint32(n), inRange && n == math.Trunc(n)
}

func parseEndpoint(endpoint object, defaultPriority uint16) (svcb.Record, error) {
	if endpoint == nil {
		return svcb.Record{}, errors.New("not an object")
	}
	if _, ok := endpoint["alias"]; ok {
		return parseAlias(endpoint)
	}
	r := svcb.Record{Priority: defaultPriority, Target: "."}
	for _, key := range slices.Sorted(maps.Keys(endpoint)) {
		value := endpoint[key]
		var err error
		switch key {
		case "target":
			r.Target, err = parseName(value)
		case "priority":
			r.Priority, err = parsePriority(value)
		case "params":
			err = parseParams(&r, value)
		default:
			err = fmt.Errorf("unknown key %.40q (want target, priority, params or alias)", key)
		}
		if err != nil {
			return r, err
		}
	}
	return r, r.Consistent()
}

func parseAlias(endpoint object) (svcb.Record, error) {
	target, err := parseName(endpoint["alias"])
	if err != nil {
		return svcb.Record{}, err
	}
	if target == "." || len(endpoint) > 1 {
		return svcb.Record{}, errors.New("an alias is one name, with no other key beside it")
	}
	return svcb.Record{Target: target}, nil
}

func parsePriority(raw json.RawMessage) (uint16, error) {
	priority, ok := parsePositiveInt(raw, math.MaxUint16)
	if !ok {
		return 0, errors.New("priority must be a whole number from 1 to 65535")
	}
	return uint16(priority), nil
}

// parseName reads a target name. The empty string means ".".
func parseName(raw json.RawMessage) (string, error) {
	var name string
	err := json.Unmarshal(raw, &name)
	name = strings.TrimSuffix(name, ".")
	valid := name == "" || hostname.IsName(name)
	if err != nil || !valid {
		return "", fmt.Errorf(`%.80q is not a name of lower-case letters, digits, "-", "_" and "."`, raw)
	}
	if name == "" {
		return ".", nil
	}
	return name, nil
}

func parseParams(r *svcb.Record, raw json.RawMessage) error {
	var params object
	if err := json.Unmarshal(raw, &params); err != nil {
		return errors.New("params must be an object")
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		param, err := parseParam(name, params[name])
		if err != nil {
			return err
		}
		if err := r.Add(param); err != nil {
			return err
		}
	}
	return nil
}

// Marshal writes the document.
func (d Document) Marshal() ([]byte, error) {
	type endpoint struct {
		Alias    string `json:"alias,omitempty"`
		Priority uint16 `json:"priority,omitempty"`
		Target   string `json:"target,omitempty"`
		Params   object `json:"params,omitempty"`
	}
	type document struct {
		RegenInterval uint32     `json:"regeninterval"`
		Endpoints     []endpoint `json:"endpoints"`
	}
	var endpoints []endpoint
	for _, r := range d.Records {
		if r.IsAlias() {
			endpoints = append(endpoints, endpoint{Alias: r.Target})
			continue
		}
		e := endpoint{Priority: r.Priority, Target: strings.TrimSuffix(r.Target, "."), Params: object{}}
		for _, param := range r.Params {
			name, value, err := marshalParam(param)
			if err != nil {
				return nil, err
			}
			e.Params[name] = value
		}
		endpoints = append(endpoints, e)
	}
	return json.MarshalIndent(document{d.RegenInterval, endpoints}, "", "  ")
}
