package learn

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// This file reads the formats json and text, which package accesslog writes.

func parseJSON(text []byte) (request, error) {
	var line struct {
		Door, User, Method, Origin, Endpoint, Address, Route, Outcome, Event string

		RecordsOf string `json:"records_of"`
		Status    int
	}
	if err := json.Unmarshal(text, &line); err != nil {
		return request{}, errCutShort
	}
	if line.Door == "" || line.Outcome == "" && line.Event == "" {
		return request{}, errUnknownFormat
	}
	address, _ := netip.ParseAddr(line.Address)
	return request{
		role:      line.User,
		method:    line.Method,
		target:    line.Origin,
		recordsOf: line.RecordsOf,
		status:    line.Status,
		refused:   journal.IsRefusal(line.Outcome),
		reached:   line.Endpoint != "",
		address:   address,
		routed:    line.Route != "",
		opening:   line.Event == "open",
	}, nil
}

// parseText reads a line from its door on:
//
//	DOOR [USER] [METHOD] [TARGET] [-> ENDPOINT [(ADDRESS)] ...] [NAME=VALUE]... [STATUS] N B up, ... [REASON: ...]
func parseText(text string) (req request, err error) {
	_, text = cutWord(text)
	if quoted, err := strconv.QuotedPrefix(text); err == nil {
		req.role, _ = strconv.Unquote(quoted)
		text = text[len(quoted):]
	}
	words, tail, err := req.cutTextHead(text)
	if err != nil {
		return req, err
	}
	at := slices.IndexFunc(words, func(word string) bool { return strings.ContainsAny(word, ":/") })
	if at < 0 {
		return request{}, nil
	}

	req.target = words[at]
	before := words[:at]
	hasMethod := strings.Contains(req.target, "/")
	if hasMethod && len(before) > 0 {
		req.method, before = before[len(before)-1], before[:len(before)-1]
	}
	switch {
	case len(before) == 1 && req.role == "":
		req.role = before[0]
	case len(before) > 0:
		return req, errCutShort
	}
	req.readTextRoute(words[at+1:])
	req.refused = namesRefusal(tail)
	hasNoResult := !req.reached && req.status == 0 && !strings.Contains(tail, ": ")
	if hasNoResult {
		return req, errCutShort
	}
	return req, nil
}

// cutTextHead returns the words before the counts, or before the word "open", and the text after them.
func (r *request) cutTextHead(text string) (words []string, tail string, err error) {
	head, tail, hasCounts := strings.Cut(text, " B up, ")
	if hasCounts {
		words = strings.Fields(head)
		return words[:max(0, len(words)-1)], tail, nil
	}
	words = strings.Fields(text)
	for i := 1; i < len(words); i++ {
		if words[i] == "open" && hasShape(words[i-1], "000") {
			r.opening = true
			return words[:i], "", nil
		}
	}
	return nil, "", errCutShort
}

// readTextRoute reads the words between the target and the counts.
func (r *request) readTextRoute(words []string) {
	for i, word := range words {
		name, value, _ := strings.Cut(word, "=")
		switch {
		case i > 0 && words[i-1] == "->":
			endpoint, _ := netip.ParseAddrPort(word)
			r.reached, r.address = true, endpoint.Addr()
		case word[0] == '(':
			r.address, _ = netip.ParseAddr(strings.Trim(word, "()"))
		case name == "route":
			r.routed = true
		case name == "records_of":
			r.recordsOf = value
		case hasShape(word, "000"):
			r.status, _ = strconv.Atoi(word)
		}
	}
}

// namesRefusal looks at every word but those of a rule's quoted name, since other text may come before the reason.
func namesRefusal(tail string) bool {
	if _, rule, found := strings.Cut(tail, " would_deny="); found {
		quoted, _ := strconv.QuotedPrefix(rule)
		tail = strings.Replace(tail, " would_deny="+quoted, " ", 1)
	}
	for word := range strings.FieldsSeq(tail) {
		reason, isReason := strings.CutSuffix(word, ":")
		if isReason && journal.IsRefusal(strings.ToLower(reason)) {
			return true
		}
	}
	return false
}
