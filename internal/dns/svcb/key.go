package svcb

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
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
	KeyDoHPath            // RFC 9461
	KeyOHTTP              // RFC 9540
	KeyTLSSupportedGroups // draft-ietf-tls-key-share-prediction
	KeyDoCPath            // RFC 9953
	KeyPvD                // draft-ietf-intarea-proxy-config
	KeyOOTS               // draft-johani-dnsop-svcb-oots
)

var keyNames = []string{
	"mandatory", "alpn", "no-default-alpn", "port", "ipv4hint", "ech", "ipv6hint", "dohpath", "ohttp",
	"tls-supported-groups", "docpath", "pvd", "oots",
}

// draftECHName is what the drafts of RFC 9460 called ech. It is read, and never written.
const draftECHName = "echconfig"

func (k Key) String() string {
	if k.isRegistered() {
		return keyNames[k]
	}
	return k.Generic()
}

// Generic returns the key in the form keyNNNNN.
func (k Key) Generic() string { return "key" + strconv.Itoa(int(k)) }

func (k Key) isRegistered() bool { return int(k) < len(keyNames) }

// InRFC9460 reports whether the key is in the initial registry of RFC 9460 (§14.3.2), and not a later addition.
func (k Key) InRFC9460() bool { return k <= KeyIPv6Hint }

// IsOpaque reports whether the key may hold any bytes in wire form and in the generic form. Name servers and most
// clients do not know these keys, and nothing here acts on them, so a malformed value does not cost a site its records.
// [Param.Check] still reports it.
func (k Key) IsOpaque() bool { return k > KeyOHTTP }

// isFlag reports whether the key takes no value.
func (k Key) isFlag() bool { return k == KeyNoDefaultALPN || k == KeyOHTTP || k == KeyPvD }

// IsList reports whether the key's value is a list.
func (k Key) IsList() bool {
	switch k {
	case KeyMandatory, KeyALPN, KeyIPv4Hint, KeyIPv6Hint, KeyTLSSupportedGroups, KeyDoCPath, KeyOOTS:
		return true
	default:
		return false
	}
}

// ParseKey reads a registered name, or the generic form keyNNNNN.
func ParseKey(name string) (key Key, generic bool, err error) {
	name = strings.ToLower(name)
	if name == draftECHName {
		return KeyECH, false, nil
	}
	if i := slices.Index(keyNames, name); i >= 0 {
		return Key(i), false, nil
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(name, "key"), 10, 16)
	canonical := err == nil && Key(n).Generic() == name // with the prefix, and without leading zeros
	reserved := n == math.MaxUint16                     // §14.3.2
	if !canonical || reserved {
		return 0, false, fmt.Errorf("unknown parameter %.40q (want %s or keyNNNNN)", name, strings.Join(keyNames, ", "))
	}
	return Key(n), true, nil
}
