package svcb

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"golang.org/x/crypto/cryptobyte"
)

// NewParam builds a parameter from the unescaped items of its presentation value: one, unless the key is a list.
func NewParam(key Key, items ...string) (Param, error) {
	if !key.IsList() && len(items) > 1 {
		return Param{}, fmt.Errorf("%s takes one value", key)
	}
	if key == KeyMandatory {
		return newMandatory(items)
	}
	var value []byte
	for _, item := range items {
		packed, err := packItem(key, item)
		if err != nil {
			return Param{}, fmt.Errorf("bad %s %.60q: %w", key, item, err)
		}
		value = append(value, packed...)
	}
	p := Param{key, value}
	return p, p.Check()
}

// RawParam builds a parameter from its value in wire form. An opaque key takes any value.
func RawParam(key Key, value []byte) (Param, error) {
	p := Param{key, value}
	if key.IsOpaque() && len(value) <= math.MaxUint16 {
		return p, nil
	}
	return p, p.Check()
}

func newMandatory(names []string) (Param, error) {
	var keys []Key
	for _, name := range names {
		key, _, err := ParseKey(name)
		if err != nil {
			return Param{}, fmt.Errorf("bad mandatory: %w", err)
		}
		keys = append(keys, key)
	}
	slices.Sort(keys)
	var value []byte
	for _, key := range keys {
		value = binary.BigEndian.AppendUint16(value, uint16(key))
	}
	return RawParam(KeyMandatory, value)
}

func packItem(key Key, item string) ([]byte, error) {
	switch key {
	case KeyALPN, KeyDoCPath:
		if item == "" || len(item) > math.MaxUint8 {
			return nil, errors.New("an item has 1 to 255 bytes")
		}
		return append([]byte{byte(len(item))}, item...), nil
	case KeyPort, KeyTLSSupportedGroups:
		number, err := strconv.ParseUint(item, 10, 16)
		if err != nil {
			return nil, errors.New("want a number up to 65535")
		}
		return binary.BigEndian.AppendUint16(nil, uint16(number)), nil
	case KeyIPv4Hint, KeyIPv6Hint:
		addr, err := netip.ParseAddr(item)
		rightFamily := addr.Is4() == (key == KeyIPv4Hint)
		if err != nil || !rightFamily || addr.Zone() != "" {
			return nil, errors.New("not an address of that family")
		}
		return addr.AsSlice(), nil
	case KeyECH:
		return base64.StdEncoding.DecodeString(item)
	case KeyOOTS:
		return packWeight(item)
	default:
		return []byte(item), nil
	}
}

// Items is the reverse of NewParam, for a well-formed parameter.
func (p Param) Items() []string {
	switch p.Key {
	case KeyMandatory:
		return toStrings(unpackNumbers[Key](p.Value))
	case KeyALPN, KeyDoCPath:
		items, _ := unpackStrings(p.Value)
		return items
	case KeyPort, KeyTLSSupportedGroups:
		return toStrings(unpackNumbers[uint16](p.Value))
	case KeyIPv4Hint:
		return toStrings(unpackAddrs(p.Value, net.IPv4len))
	case KeyIPv6Hint:
		return toStrings(unpackAddrs(p.Value, net.IPv6len))
	case KeyECH:
		return []string{base64.StdEncoding.EncodeToString(p.Value)}
	case KeyOOTS:
		weights, _ := unpackWeights(p.Value)
		return toStrings(weights)
	default:
		return []string{string(p.Value)}
	}
}

func toStrings[T Key | uint16 | netip.Addr | transportWeight](values []T) []string {
	out := make([]string, len(values))
	for i, v := range values {
		out[i] = fmt.Sprint(v)
	}
	return out
}

// Check reports a value that does not have its key's format. The value of ech is not checked: an unusable
// ECHConfigList counts as absent, and does not make the record malformed.
func (p Param) Check() error {
	if !p.hasValidLength() {
		return p.lengthError()
	}
	switch p.Key {
	case KeyMandatory:
		keys := unpackNumbers[Key](p.Value)
		if !slices.IsSorted(keys) || hasRepeats(keys) {
			return errors.New("the keys in mandatory are repeated or out of order")
		}
	case KeyTLSSupportedGroups:
		if hasRepeats(unpackNumbers[uint16](p.Value)) {
			return errors.New("tls-supported-groups lists a group twice")
		}
	case KeyOOTS:
		weights, _ := unpackWeights(p.Value)
		return checkWeights(weights)
	default:
	}
	return nil
}

// hasValidLength reports whether the value is filled exactly by as many items as its key allows.
func (p Param) hasValidLength() bool {
	size := len(p.Value)
	if size > math.MaxUint16 {
		return false
	}
	switch p.Key {
	case KeyMandatory, KeyTLSSupportedGroups:
		return size > 0 && size%2 == 0
	case KeyALPN:
		_, ok := unpackStrings(p.Value)
		return size > 0 && ok
	case KeyDoCPath: // the root path has no segment
		_, ok := unpackStrings(p.Value)
		return ok
	case KeyOOTS:
		_, ok := unpackWeights(p.Value)
		return size > 0 && ok
	case KeyPort:
		return size == 2
	case KeyIPv4Hint:
		return size > 0 && size%net.IPv4len == 0
	case KeyIPv6Hint:
		return size > 0 && size%net.IPv6len == 0
	default:
		return size == 0 || !p.Key.isFlag()
	}
}

func (p Param) lengthError() error {
	switch {
	case p.Key.isFlag():
		return fmt.Errorf("%s takes no value", p.Key)
	case len(p.Value) == 0:
		return fmt.Errorf("%s needs a value", p.Key)
	}
	return fmt.Errorf("the value of %s has the wrong length", p.Key)
}

func hasRepeats[T ~uint16](numbers []T) bool {
	sorted := slices.Clone(numbers)
	slices.Sort(sorted)
	return len(slices.Compact(sorted)) < len(numbers)
}

func unpackNumbers[T ~uint16](value []byte) []T {
	var numbers []T
	for ; len(value) >= 2; value = value[2:] {
		numbers = append(numbers, T(binary.BigEndian.Uint16(value)))
	}
	return numbers
}

// unpackStrings reads strings that each have a length byte, and are not empty.
func unpackStrings(value cryptobyte.String) (items []string, ok bool) {
	for !value.Empty() {
		var item cryptobyte.String
		if !value.ReadUint8LengthPrefixed(&item) || item.Empty() {
			return nil, false
		}
		items = append(items, string(item))
	}
	return items, true
}

func unpackAddrs(value []byte, size int) []netip.Addr {
	var addrs []netip.Addr
	for ; len(value) >= size; value = value[size:] {
		addr, _ := netip.AddrFromSlice(value[:size])
		addrs = append(addrs, addr)
	}
	return addrs
}
