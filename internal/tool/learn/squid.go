package learn

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// This file reads Squid's formats squid, combined and common, whether Squid or the proxy has written them.

// parseSquid reads a native line after its time:
//
//	ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL USER HIERARCHY/PEER TYPE [[REQUEST HEAD] [RESPONSE HEAD]]
func parseSquid(text string) (request, error) {
	const resultAt, methodAt, urlAt, userAt = 2, 4, 5, 6
	words := strings.Fields(text)
	if len(words) <= userAt+1 {
		return request{}, errCutShort
	}
	result, digits, _ := strings.Cut(words[resultAt], "/")
	status, err := strconv.Atoi(digits)
	// Some releases of Squid leave the spaces in a user's name.
	hierarchyAt := userAt + 1 + slices.IndexFunc(words[userAt+1:], isHierarchy)
	after := words[hierarchyAt+1:]
	endsWell := len(after) == 1 || len(after) > 1 && after[1][0] == '['
	if err != nil || hierarchyAt == userAt || !endsWell {
		return request{}, errCutShort
	}

	user := strings.Join(words[userAt:hierarchyAt], " ")
	req := request{role: decodeUser(user), method: words[methodAt], target: words[urlAt], status: status}
	hierarchy, peer, _ := strings.Cut(words[hierarchyAt], "/")
	req.readCodes(result, hierarchy)
	if isDirect(hierarchy) {
		req.address, _ = netip.ParseAddr(strings.Trim(peer, "[]"))
	}
	return req, nil
}

// parseCombined reads a combined or a common line after its client:
//
//	IDENT USER [TIME] "METHOD URL VERSION" STATUS BYTES ["REFERER" "AGENT"] [RESULT:HIERARCHY]
func parseCombined(text string) (request, error) {
	_, text = cutWord(text)
	user, text, hasUser := strings.Cut(text, " [")
	_, text, hasTime := strings.Cut(text, `] "`)
	if !hasUser || !hasTime {
		return request{}, errUnknownFormat
	}
	method, text := cutWord(text)
	target, text := cutWord(text)
	version, text := cutWord(text)
	digits, text := cutWord(text)
	status, err := strconv.Atoi(digits)
	if err != nil || !strings.HasSuffix(version, `"`) || text == "" {
		return request{}, errCutShort
	}

	req := request{role: decodeUser(user), method: method, target: target, status: status}
	result, hierarchy, _ := strings.Cut(text[strings.LastIndexByte(text, ' ')+1:], ":")
	if isCode(result) && isCode(hierarchy) {
		req.readCodes(result, hierarchy)
		return req, nil
	}
	// Without the codes, nothing tells the proxy's refusal from the origin's.
	req.refused = status == http.StatusForbidden || status == http.StatusProxyAuthRequired
	req.reached = status < http.StatusInternalServerError
	return req, nil
}

// readCodes reads how Squid dealt with a request, such as TCP_MISS, and where it went, such as HIER_DIRECT.
func (r *request) readCodes(result, hierarchy string) {
	r.reached = !strings.Contains(hierarchy, "NONE") || strings.Contains(result, "HIT")
	parentRefused := r.status == http.StatusProxyAuthRequired || r.method == http.MethodConnect && r.status == http.StatusForbidden
	r.refused = strings.Contains(result, "DENIED") || parentRefused
	r.routed = r.reached && !isDirect(hierarchy)

	neverJudged := strings.Contains(result, "NONE") && r.status == 0 && !r.reached // the client left first
	if neverJudged {
		r.target = ""
	}
}

func isDirect(hierarchy string) bool {
	return strings.HasSuffix(hierarchy, "DIRECT") || strings.HasSuffix(hierarchy, "ORIGINAL_DST") || hierarchy == "PINNED"
}

func isHierarchy(word string) bool {
	code, _, hasPeer := strings.Cut(word, "/")
	return hasPeer && isCode(code)
}

func isCode(word string) bool {
	return word != "" && strings.Trim(word, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_") == ""
}

// decodeUser undoes Squid's escapes: two backslashes for one, and percent signs for the rest.
func decodeUser(field string) string {
	if field == none {
		return ""
	}
	field = strings.ReplaceAll(field, `\\`, `\`)
	if name, err := url.PathUnescape(field); err == nil {
		return name
	}
	return field
}
