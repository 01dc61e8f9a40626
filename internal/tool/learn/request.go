package learn

import (
	"errors"
	"net/http"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

var (
	errUnknownFormat  = errors.New("not a line of a json, text, squid or combined log")
	errCutShort       = errors.New("the line is cut short, or has other fields than its format")
	errBadDestination = errors.New("the destination is not a valid host and port")
)

// A request is what one line says, in any format.
type request struct {
	role      string
	method    string
	target    string // a URL, or a tunnel's host:port
	recordsOf string // another host:port whose records the client asked for

	status  int        // zero if the line has none
	refused bool       // the line says that the proxy turned it away
	reached bool       // a server answered, or a cache did
	address netip.Addr // the one that was dialled, if the address guard judged it
	routed  bool       // it went to a route's target or, in Squid's formats, to any peer
	opening bool       // the line of a tunnel that has just opened
}

// parseLine tells the format by how the line begins.
func parseLine(line []byte) (request, error) {
	if line[0] == '{' {
		return parseJSON(line)
	}
	text := string(line)
	first, rest := cutWord(text)
	switch {
	case isUnixTime(first):
		return parseSquid(rest)
	case hasShape(first, "00:00:00"):
		return parseText(rest)
	case hasShape(first[:min(len(first), len("0000-00-00T"))], "0000-00-00T"):
		_, rest = cutWord(rest) // the client
		return parseText(rest)
	}
	return parseCombined(rest)
}

// wasRefused also goes by the status of an answer that was the proxy's own, since a line may have lost its end.
func (r *request) wasRefused() bool {
	const clientLeft = 499
	blamesClient := r.status >= http.StatusBadRequest && r.status < clientLeft
	declined := r.status == http.StatusNotImplemented || r.status == http.StatusLoopDetected
	return r.refused || !r.reached && (blamesClient || declined)
}

// wasServed also holds for a redirect or a DNS answer, which reach no server.
func (r *request) wasServed() bool {
	return r.reached || r.status > 0 && r.status < http.StatusBadRequest
}

// wasForbidden reports whether a refusal may have been about the destination, and not about a login or a limit.
func (r *request) wasForbidden() bool {
	return r.status != http.StatusProxyAuthRequired && r.status != http.StatusTooManyRequests
}

// defaultPorts has the schemes of the URLs that the proxy serves. Its squid format writes a DNS query as a URL too.
var defaultPorts = map[string]uint16{"http": 80, "ws": 80, "https": 443, "wss": 443, "dns": 443}

// destination returns what the client asked for. A line may name nothing: Squid writes "error:..." and "cache_object://...",
// and a request for the proxy itself has only a path.
func (r *request) destination() (to destination, named bool, err error) {
	if r.target == "" || r.target == none || r.target[0] == '/' || r.target == "*" || isSquidError(r.target) {
		return to, false, nil
	}
	authority, port := r.target, uint16(0)
	scheme, rest, isURL := strings.Cut(r.target, "://")
	if isURL && !strings.Contains(scheme, "/") {
		authority, port = rest, defaultPorts[strings.ToLower(scheme)]
		cameAsRequest := r.method != "" && r.method != none && r.method != "ICP_QUERY" && r.method != "HTCP_TST"
		if port == 0 || !cameAsRequest {
			return to, false, nil
		}
	}
	if end := strings.IndexAny(authority, "/?#"); end >= 0 {
		authority = authority[:end]
	}
	authority = authority[strings.LastIndexByte(authority, '@')+1:]
	if r.method == http.MethodOptions {
		authority = strings.TrimSuffix(authority, "*") // its target, for the whole server
	}
	to.host, to.port, err = hostname.Split(authority, port)
	if err != nil {
		return to, false, errBadDestination
	}
	return to, true, nil
}

// isSquidError tells "error:invalid-request" from a tunnel to a host named "error".
func isSquidError(target string) bool {
	cause, found := strings.CutPrefix(target, "error:")
	return found && !isNumber(cause)
}

// none stands for a field without a value.
const none = "-"

// cutWord returns the first word of text, which must not start with a space, and what follows the spaces after it.
func cutWord(text string) (word, rest string) {
	word, rest, _ = strings.Cut(text, " ")
	return word, strings.TrimLeft(rest, " ")
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

func isUnixTime(word string) bool {
	seconds, fraction, _ := strings.Cut(word, ".")
	return isNumber(seconds) && isNumber(fraction)
}

// hasShape reports whether word is the shape with any digit in place of each 0.
func hasShape(word, shape string) bool {
	if len(word) != len(shape) {
		return false
	}
	for i := range len(word) {
		isDigit := '0' <= word[i] && word[i] <= '9'
		if word[i] != shape[i] && (shape[i] != '0' || !isDigit) {
			return false
		}
	}
	return true
}
