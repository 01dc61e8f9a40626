package originsvcb

import (
	"encoding/json"
	"fmt"
	"math"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// parseParam reads one parameter: an array of strings if the key takes a list, or else one string.
//
// Unlike in a zone file, the generic name of a known key, such as key3 for port, takes the same form of value as its
// registered name. But a writer that does not know a key can only give its wire form, so that is what a string under
// the generic name of an opaque key holds.
func parseParam(name string, raw json.RawMessage) (svcb.Param, error) {
	key, generic, err := svcb.ParseKey(name)
	if err != nil {
		return svcb.Param{}, err
	}
	if string(raw) == "null" {
		return svcb.Param{}, fmt.Errorf("%s is null; give it a value, or leave it out", name)
	}
	isString := raw[0] == '"'
	isWireForm := isString && generic && key.IsOpaque()
	isJoinedList := isString && key == svcb.KeyDoCPath // RFC 9953 calls it single-valued, although it has commas
	if key.IsList() && !isWireForm && !isJoinedList {
		return parseList(name, key, raw)
	}
	item, err := parseItem(name, key, raw)
	switch {
	case err != nil:
		return svcb.Param{}, err
	case isWireForm:
		return svcb.RawParam(key, []byte(item))
	}
	return svcb.ParseValue(key, item)
}

func parseList(name string, key svcb.Key, raw json.RawMessage) (svcb.Param, error) {
	var elements []json.RawMessage
	if err := json.Unmarshal(raw, &elements); err != nil {
		return svcb.Param{}, fmt.Errorf("%s must be an array of strings", name)
	}
	var items []string
	for _, element := range elements {
		item, err := parseItem("an item of "+name, key, element)
		if err != nil {
			return svcb.Param{}, err
		}
		items = append(items, item)
	}
	return svcb.NewParam(key, items...)
}

// parseItem reads a string in which each code point stands for one octet. what names it in an error.
func parseItem(what string, key svcb.Key, raw json.RawMessage) (string, error) {
	var text string
	if err := json.Unmarshal(raw, &text); err != nil {
		if key == svcb.KeyPort || key == svcb.KeyTLSSupportedGroups {
			return string(raw), nil // the draft wants a string, but a number is unambiguous
		}
		return "", fmt.Errorf("%s must be a string", what)
	}
	var octets []byte
	for _, c := range text {
		if c > math.MaxUint8 {
			return "", fmt.Errorf("%s holds %U, but each character stands for one octet", what, c)
		}
		octets = append(octets, byte(c))
	}
	return string(octets), nil
}

// marshalParam is the reverse of parseParam.
func marshalParam(param svcb.Param) (name string, value []byte, err error) {
	if param.Check() != nil { // a malformed value has only its wire form
		value, err = json.Marshal(toCodePoints(string(param.Value)))
		return param.Key.Generic(), value, err
	}
	items := []string{}
	for _, item := range param.Items() {
		items = append(items, toCodePoints(item))
	}
	if param.Key.IsList() {
		value, err = json.Marshal(items)
	} else {
		value, err = json.Marshal(items[0])
	}
	return param.Key.String(), value, err
}

// toCodePoints writes each octet as the code point of the same number.
func toCodePoints(octets string) string {
	var codePoints []rune
	for _, octet := range []byte(octets) {
		codePoints = append(codePoints, rune(octet))
	}
	return string(codePoints)
}
