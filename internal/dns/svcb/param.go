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
	"strings"

	"golang.org/x/crypto/cryptobyte"
)

// A Key is a SvcParamKey.
type Key uint16

// The registered keys.
const (
	KeyMandatory Key = iota
	KeyALPN
	KeyNoDefaultALPN
	KeyPort
	KeyIPv4Hint
	KeyECH
	KeyIPv6Hint
	KeyDoHPath
	KeyOHTTP
)

var keyNames = []string{
	"mandatory", "alpn", "no-default-alpn", "port", "ipv4hint", "ech", "ipv6hint", "dohpath", "ohttp",
}

func (k Key) String() string {
	if int(k) < len(keyNames) {
		return keyNames[k]
	}
	return k.generic()
}

func (k Key) generic() string { return "key" + strconv.Itoa(int(k)) }

// InRFC9460 reports whether the key is in the initial registry of RFC 9460 (§14.3.2), and not a later addition.
func (k Key) InRFC9460() bool { return k <= KeyIPv6Hint }

// IsList reports whether the key's value is a list.
func (k Key) IsList() bool {
	return k == KeyMandatory || k == KeyALPN || k == KeyIPv4Hint || k == KeyIPv6Hint
}

// ParseKey reads a registered name, or the generic form keyNNNNN.
func ParseKey(name string) (key Key, generic bool, err error) {
	name = strings.ToLower(name)
	if i := slices.Index(keyNames, name); i >= 0 {
		return Key(i), false, nil
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(name, "key"), 10, 16)
	canonical := err == nil && Key(n).generic() == name // with the prefix, and without leading zeros
	reserved := n == math.MaxUint16                     // §14.3.2
	if !canonical || reserved {
		return 0, false, fmt.Errorf("unknown parameter %.40q (want %s or keyNNNNN)", name, strings.Join(keyNames, ", "))
	}
	return Key(n), true, nil
}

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
	return RawParam(key, value)
}

// RawParam builds a parameter from its value in wire form.
func RawParam(key Key, value []byte) (Param, error) {
	p := Param{key, value}
	return p, p.check()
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
	case KeyALPN:
		if item == "" || len(item) > math.MaxUint8 {
			return nil, errors.New("an id has 1 to 255 bytes")
		}
		return append([]byte{byte(len(item))}, item...), nil
	case KeyPort:
		port, err := strconv.ParseUint(item, 10, 16)
		if err != nil {
			return nil, errors.New("want a number up to 65535")
		}
		return binary.BigEndian.AppendUint16(nil, uint16(port)), nil
	case KeyIPv4Hint, KeyIPv6Hint:
		addr, err := netip.ParseAddr(item)
		rightFamily := addr.Is4() == (key == KeyIPv4Hint)
		if err != nil || !rightFamily || addr.Zone() != "" {
			return nil, errors.New("not an address of that family")
		}
		return addr.AsSlice(), nil
	case KeyECH:
		return base64.StdEncoding.DecodeString(item)
	default:
		return []byte(item), nil
	}
}

// Items is the reverse of NewParam, for a well-formed parameter.
func (p Param) Items() []string {
	switch p.Key {
	case KeyMandatory:
		return toStrings(unpackKeys(p.Value))
	case KeyALPN:
		ids, _ := unpackALPN(p.Value)
		return ids
	case KeyPort:
		return []string{strconv.Itoa(int(binary.BigEndian.Uint16(p.Value)))}
	case KeyIPv4Hint:
		return toStrings(unpackAddrs(p.Value, net.IPv4len))
	case KeyIPv6Hint:
		return toStrings(unpackAddrs(p.Value, net.IPv6len))
	case KeyECH:
		return []string{base64.StdEncoding.EncodeToString(p.Value)}
	default:
		return []string{string(p.Value)}
	}
}

func toStrings[T fmt.Stringer](values []T) []string {
	out := make([]string, len(values))
	for i, v := range values {
		out[i] = v.String()
	}
	return out
}

// check reports a value that does not have its key's format. The value of ech is not checked: an unusable
// ECHConfigList counts as absent, and does not make the record malformed.
func (p Param) check() error {
	size := len(p.Value)
	validLength := true
	switch p.Key {
	case KeyMandatory:
		keys := unpackKeys(p.Value)
		strictlyRising := slices.IsSorted(keys) && len(slices.Compact(keys)) == size/2
		if !strictlyRising {
			return errors.New("the keys in mandatory are repeated or out of order")
		}
		validLength = size > 0 && size%2 == 0
	case KeyALPN:
		_, validLength = unpackALPN(p.Value)
	case KeyNoDefaultALPN, KeyOHTTP:
		if size > 0 {
			return fmt.Errorf("%s takes no value", p.Key)
		}
	case KeyPort:
		validLength = size == 2
	case KeyIPv4Hint:
		validLength = size > 0 && size%net.IPv4len == 0
	case KeyIPv6Hint:
		validLength = size > 0 && size%net.IPv6len == 0
	default:
	}
	switch {
	case !validLength && size == 0:
		return fmt.Errorf("%s needs a value", p.Key)
	case !validLength || size > math.MaxUint16:
		return fmt.Errorf("the value of %s has the wrong length", p.Key)
	}
	return nil
}

func unpackKeys(value []byte) []Key {
	var keys []Key
	for ; len(value) >= 2; value = value[2:] {
		keys = append(keys, Key(binary.BigEndian.Uint16(value)))
	}
	return keys
}

func unpackALPN(value cryptobyte.String) (ids []string, ok bool) {
	for !value.Empty() {
		var id cryptobyte.String
		if !value.ReadUint8LengthPrefixed(&id) || id.Empty() {
			return nil, false
		}
		ids = append(ids, string(id))
	}
	return ids, len(ids) > 0
}

func unpackAddrs(value []byte, size int) []netip.Addr {
	var addrs []netip.Addr
	for ; len(value) >= size; value = value[size:] {
		addr, _ := netip.AddrFromSlice(value[:size])
		addrs = append(addrs, addr)
	}
	return addrs
}
