// Package svcb is the data of SVCB and HTTPS records (RFC 9460 §2), in wire and zone-file form.
//
// miekg/dns accepts records that the RFC forbids, and cannot tell a malformed record, which voids its set, from an
// inconsistent one, which does not. So the RDATA is read here.
package svcb

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/crypto/cryptobyte"
)

// Limits of a name in wire form (RFC 1035 §2.3.4).
const (
	maxLabelLength = 63
	maxNameLength  = 255
)

// A Record is the data of one SVCB or HTTPS record.
type Record struct {
	Priority uint16
	Target   string  // lower case, without a final dot; "." is the root
	Params   []Param // by rising key
}

// A Param is one SvcParam, with its value in wire form.
type Param struct {
	Key   Key
	Value []byte
}

// IsAlias reports whether the record is in AliasMode.
func (r Record) IsAlias() bool { return r.Priority == 0 }

// Unpack reads RDATA. An error means that the record is malformed (§2.2). The record shares memory with data.
func Unpack(data []byte) (Record, error) {
	var r Record
	in := cryptobyte.String(data)
	if !in.ReadUint16(&r.Priority) {
		return r, errors.New("the data ends before the priority")
	}
	var err error
	if r.Target, err = unpackTarget(&in); err != nil {
		return r, err
	}
	for !in.Empty() {
		var key uint16
		var value cryptobyte.String
		if !in.ReadUint16(&key) || !in.ReadUint16LengthPrefixed(&value) {
			return r, errors.New("the data ends inside a parameter")
		}
		p := Param{Key(key), value}
		inOrder := len(r.Params) == 0 || r.Params[len(r.Params)-1].Key < p.Key
		if !inOrder {
			return r, fmt.Errorf("%s is repeated or out of order", p.Key)
		}
		// An alias's parameters are ignored, whatever they hold (§2.4.2).
		if !r.IsAlias() && !p.Key.IsOpaque() {
			if err := p.Check(); err != nil {
				return r, err
			}
		}
		r.Params = append(r.Params, p)
	}
	return r, nil
}

// unpackTarget reads the TargetName. It walks the labels first, because miekg/dns would follow a compression pointer,
// which §2.2 forbids here.
func unpackTarget(in *cryptobyte.String) (string, error) {
	start := *in
	for {
		var label cryptobyte.String
		if !in.ReadUint8LengthPrefixed(&label) || len(label) > maxLabelLength {
			return "", errors.New("the target is cut off or compressed")
		}
		if len(label) == 0 {
			break
		}
	}
	name, _, err := dns.UnpackDomainName(start, 0)
	if err != nil {
		return "", fmt.Errorf("bad target: %w", err)
	}
	if name == "." {
		return name, nil
	}
	return strings.ToLower(name[:len(name)-1]), nil
}

// Pack returns the record's RDATA.
func (r Record) Pack() ([]byte, error) {
	const prioritySize = 2
	data := make([]byte, prioritySize+maxNameLength+1)
	binary.BigEndian.PutUint16(data, r.Priority)
	end, err := dns.PackDomainName(r.absoluteTarget(), data, prioritySize, nil, false)
	if err != nil {
		return nil, fmt.Errorf("bad target %q: %w", r.Target, err)
	}
	data = data[:end]
	for _, p := range r.Params {
		data = binary.BigEndian.AppendUint16(data, uint16(p.Key))
		data = binary.BigEndian.AppendUint16(data, uint16(len(p.Value)))
		data = append(data, p.Value...)
	}
	if len(data) > math.MaxUint16 {
		return nil, errors.New("the record is longer than 65535 bytes")
	}
	return data, nil
}

func (r Record) absoluteTarget() string {
	if r.Target == "." {
		return "."
	}
	return r.Target + "."
}

// Add inserts a parameter in key order. It fails if the record already has that key.
func (r *Record) Add(p Param) error {
	i, found := slices.BinarySearchFunc(r.Params, p.Key, func(other Param, key Key) int {
		return cmp.Compare(other.Key, key)
	})
	if found {
		return fmt.Errorf("%s is given twice", p.Key)
	}
	r.Params = slices.Insert(r.Params, i, p)
	return nil
}

// Consistent reports how a well-formed service record contradicts itself (§2.4.3), if it does.
func (r Record) Consistent() error {
	if r.IsAlias() {
		return nil
	}
	for _, key := range r.Mandatory() {
		if key == KeyMandatory {
			return errors.New("mandatory names itself")
		}
		if !r.Has(key) {
			return fmt.Errorf("mandatory names %s, which is absent", key)
		}
	}
	if r.Has(KeyNoDefaultALPN) && !r.Has(KeyALPN) {
		return errors.New("no-default-alpn needs alpn")
	}
	return nil
}

// CheckOpaque reports the first malformed value among those that Unpack lets pass. See [Key.IsOpaque].
func (r Record) CheckOpaque() error {
	if r.IsAlias() {
		return nil
	}
	for _, p := range r.Params {
		if err := p.Check(); err != nil {
			return err
		}
	}
	return nil
}

// Has reports whether the record has the parameter.
func (r Record) Has(key Key) bool {
	return slices.ContainsFunc(r.Params, func(p Param) bool { return p.Key == key })
}

// Value returns a parameter's value in wire form, or nil.
func (r Record) Value(key Key) []byte {
	for _, p := range r.Params {
		if p.Key == key {
			return p.Value
		}
	}
	return nil
}

// Mandatory returns the keys that a client must understand.
func (r Record) Mandatory() []Key { return unpackNumbers[Key](r.Value(KeyMandatory)) }

// ALPN returns the listed protocol ids.
func (r Record) ALPN() []string {
	ids, _ := unpackStrings(r.Value(KeyALPN))
	return ids
}

// Port returns the port parameter, or fallback if there is none.
func (r Record) Port(fallback uint16) uint16 {
	if value := r.Value(KeyPort); len(value) == 2 {
		return binary.BigEndian.Uint16(value)
	}
	return fallback
}

// Hints returns the IPv6 hints, then the IPv4 hints.
func (r Record) Hints() []netip.Addr {
	ipv6 := unpackAddrs(r.Value(KeyIPv6Hint), net.IPv6len)
	ipv4 := unpackAddrs(r.Value(KeyIPv4Hint), net.IPv4len)
	return append(ipv6, ipv4...)
}

// SupportedGroups returns the TLS named groups that the record lists, best first.
func (r Record) SupportedGroups() []uint16 {
	return unpackNumbers[uint16](r.Value(KeyTLSSupportedGroups))
}
