package svcb

import (
	"encoding/binary"
	"fmt"
	"regexp"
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

// misnamedProtocols has the ids that people write for a protocol whose id is another, in lower case.
var misnamedProtocols = map[string]string{
	"h1": "http/1.1", "h1.1": "http/1.1", "http1": "http/1.1", "http1.1": "http/1.1", "http/1": "http/1.1", "http11": "http/1.1",
	"http%2f1.1": "http/1.1", "http": "http/1.1", "https": "http/1.1",
	"http2": "h2", "http/2": "h2", "http/2.0": "h2", "h2c": "h2", "doh": "h2",
	"http3": "h3", "http/3": "h3", "http/3.0": "h3", "quic": "h3",
}

var (
	// commonALPN matches the ids of the protocols that records are published for, with the drafts of HTTP/2 and HTTP/3.
	commonALPN = regexp.MustCompile(`^(?:http/(?:0\.9|1\.[01])|h[23](?:-[A-Z]?\d+)?|do[tq])$`)
	// likeHTTP matches an id, in lower case, that was meant for a version of HTTP.
	likeHTTP = regexp.MustCompile(`^(?:h\d|h\W\d|ht+p+s?[\W\d])`)
	// strayALPN matches what gets into an id from the syntax of a list: spaces, quotes, brackets, or another separator.
	strayALPN = regexp.MustCompile(`[\p{Z}\s'"\x60\p{Pi}\p{Pf}\[\]]|[,;|]h\d`)
)

// CheckALPN reports the first id that is valid (§7.1.1), but is surely a slip. Clients compare ids byte for byte, so the
// protocol that was meant is lost.
func (r Record) CheckALPN() error {
	for _, id := range r.ALPN() {
		if commonALPN.MatchString(id) {
			continue
		}
		lower := strings.ToLower(id)
		meant, isMisnamed := misnamedProtocols[lower]
		var advice string
		switch {
		case strayALPN.MatchString(id):
			advice = "part the ids by commas alone, without spaces, brackets or quotes of their own, as in alpn=h3,h2"
		case isMisnamed:
			advice = "did you mean " + meant + "?"
		case commonALPN.MatchString(lower):
			advice = "did you mean " + lower + "?"
		case likeHTTP.MatchString(lower):
			advice = "the ids of HTTP are http/1.1, h2 and h3"
		default:
			continue
		}
		return fmt.Errorf("no client knows the ALPN id %.40q: %s", id, advice)
	}
	return nil
}
