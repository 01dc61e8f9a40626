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

// TTL is half the interval, so that caches let go of a key before the origin does (§6.2).
func (d Document) TTL() uint32 { return max(1, d.RegenInterval/2) }

// RRset returns the document as a set of DNS records, without repeats.
func (d Document) RRset(q dnsmsg.Question) ([]dnsmsg.Record, error) {
	var set []dnsmsg.Record
	for _, r := range d.Records {
		data, err := r.Pack()
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(set, func(other dnsmsg.Record) bool { return bytes.Equal(other.Data, data) }) {
			set = append(set, dnsmsg.Record{Question: q, TTL: d.TTL(), Data: data})
		}
	}
	return set, nil
}

// object keeps keys as they are written, where a struct would match them in any letter case.
type object = map[string]json.RawMessage

// Parse reads a document. Whatever it returns is well formed and consistent.
func Parse(raw []byte) (Document, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return Document{}, err
	}
	var top object
	if err := json.Unmarshal([]byte(text), &top); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return Document{}, fmt.Errorf("line %d: not JSON: %w", 1+strings.Count(text[:syntax.Offset], "\n"), err)
		}
		return Document{}, errors.New("not a JSON object")
	}
	interval, ok := positive(top["regeninterval"], math.MaxUint32)
	if !ok {
		return Document{}, errors.New("regeninterval must be a positive whole number of seconds")
	}
	var endpoints []object
	if json.Unmarshal(top["endpoints"], &endpoints) != nil || len(endpoints) == 0 || len(endpoints) > maxEndpoints {
		return Document{}, fmt.Errorf("endpoints must be an array of 1 to %d objects", maxEndpoints)
	}
	doc := Document{RegenInterval: interval}
	priority := uint16(1)
	for i, endpoint := range endpoints {
		r, err := parseEndpoint(endpoint, priority)
		if err == nil && r.IsAlias() && len(endpoints) > 1 {
			err = errors.New("an alias must be the only endpoint")
		}
		if err != nil {
			return Document{}, fmt.Errorf("endpoint %d: %w", i+1, err)
		}
		doc.Records, priority = append(doc.Records, r), r.Priority
	}
	return doc, nil
}

func positive(raw json.RawMessage, limit float64) (uint32, bool) {
	var n float64
	err := json.Unmarshal(raw, &n)
	return uint32(n), err == nil && n >= 1 && n <= limit && n == math.Trunc(n)
}

func parseEndpoint(endpoint object, priority uint16) (r svcb.Record, err error) {
	if alias, ok := endpoint["alias"]; ok {
		if r.Target, err = parseName(alias); err == nil && (r.Target == "." || len(endpoint) > 1) {
			err = errors.New("an alias is one name, with no other key beside it")
		}
		return r, err
	}
	if endpoint == nil {
		return r, errors.New("not an object")
	}
	r = svcb.Record{Priority: priority, Target: "."}
	for _, key := range slices.Sorted(maps.Keys(endpoint)) {
		switch value := endpoint[key]; key {
		case "target":
			r.Target, err = parseName(value)
		case "priority":
			n, ok := positive(value, math.MaxUint16)
			if r.Priority = uint16(n); !ok {
				err = errors.New("priority must be a whole number from 1 to 65535")
			}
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

func parseName(raw json.RawMessage) (string, error) {
	var name string
	err := json.Unmarshal(raw, &name)
	if name = strings.TrimSuffix(name, "."); err != nil || name != "" && !hostname.IsName(name) {
		return "", fmt.Errorf(`%.80q is not a name of lower-case letters, digits, "-", "_" and "."`, raw)
	}
	if name == "" {
		return ".", nil
	}
	return name, nil
}

func parseParams(r *svcb.Record, raw json.RawMessage) error {
	var params object
	if json.Unmarshal(raw, &params) != nil {
		return errors.New("params must be an object")
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		param, err := parseParam(name, params[name])
		if err == nil {
			err = r.Add(param)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// parseParam takes a generic name for a known key to mean the same as its own.
func parseParam(name string, raw json.RawMessage) (svcb.Param, error) {
	key, _, err := svcb.ParseKey(name)
	if err != nil {
		return svcb.Param{}, err
	}
	items := make([]string, 1)
	switch {
	case string(raw) == "null":
		return svcb.Param{}, fmt.Errorf("%s is null; give it a value, or leave it out", name)
	case key.IsList():
		if json.Unmarshal(raw, &items) != nil {
			return svcb.Param{}, fmt.Errorf("%s must be an array of strings", name)
		}
	case json.Unmarshal(raw, &items[0]) == nil:
	case key == svcb.KeyPort: // a number is not the draft's form, but can mean only one thing
		items[0] = string(raw)
	default:
		return svcb.Param{}, fmt.Errorf("%s must be a string", name)
	}
	for i, item := range items {
		var octets []byte
		for _, c := range item {
			if c > math.MaxUint8 {
				return svcb.Param{}, fmt.Errorf("%s holds %U, but each character stands for one octet", name, c)
			}
			octets = append(octets, byte(c))
		}
		items[i] = string(octets)
	}
	return svcb.NewParam(key, items...)
}

// Marshal writes the document.
func (d Document) Marshal() ([]byte, error) {
	type endpoint struct {
		Alias    string `json:"alias,omitempty"`
		Priority uint16 `json:"priority,omitempty"`
		Target   string `json:"target,omitempty"`
		Params   object `json:"params,omitempty"`
	}
	var endpoints []endpoint
	for _, r := range d.Records {
		if r.IsAlias() {
			endpoints = append(endpoints, endpoint{Alias: r.Target})
			continue
		}
		e := endpoint{Priority: r.Priority, Target: strings.TrimSuffix(r.Target, "."), Params: object{}}
		for _, param := range r.Params {
			var err error
			if e.Params[param.Key.String()], err = marshalParam(param); err != nil {
				return nil, err
			}
		}
		endpoints = append(endpoints, e)
	}
	return json.MarshalIndent(struct {
		RegenInterval uint32     `json:"regeninterval"`
		Endpoints     []endpoint `json:"endpoints"`
	}{d.RegenInterval, endpoints}, "", "  ")
}

func marshalParam(param svcb.Param) ([]byte, error) {
	items := param.Items()
	for i, item := range items {
		var codePoints []rune
		for _, octet := range []byte(item) {
			codePoints = append(codePoints, rune(octet))
		}
		items[i] = string(codePoints)
	}
	if param.Key.IsList() {
		return json.Marshal(items)
	}
	return json.Marshal(items[0])
}
