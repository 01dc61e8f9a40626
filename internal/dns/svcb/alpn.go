package svcb

import (
	"encoding/binary"
	"slices"
	"strings"
)

// OverQUIC reports whether the protocol with this ALPN id runs over QUIC.
func OverQUIC(id string) bool {
	return id == "h3" || id == "doq" || strings.HasPrefix(id, "h3-") || strings.HasPrefix(id, "hq")
}

// OverTCP is the opposite of OverQUIC: an id that is not known is taken to mean TLS over TCP.
func OverTCP(id string) bool { return !OverQUIC(id) }

// IsHTTP reports whether the id is a version of HTTP that the proxy speaks.
func IsHTTP(id string) bool { return id == "http/1.1" || id == "h2" || id == "h3" }

// ALPNSet returns the listed ids, and for an HTTPS record the default one too (§7.1.1).
func (r Record) ALPNSet(https bool) []string {
	ids := r.ALPN()
	if https && !r.Has(KeyNoDefaultALPN) && !slices.Contains(ids, "http/1.1") {
		return append(ids, "http/1.1")
	}
	return ids
}

// SetAlternative gives a record the parameters of an Alt-Svc value. Port zero is left out.
func (r *Record) SetAlternative(id string, port uint16) error {
	alpn, err := NewParam(KeyALPN, id)
	r.Params = []Param{alpn}
	if port != 0 {
		r.Params = append(r.Params, Param{KeyPort, binary.BigEndian.AppendUint16(nil, port)})
	}
	return err
}
