package h1

import (
	"errors"
	"regexp"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// This file has the fields that say where a message ends, and whether another follows (RFC 9112 §6 and §9).

const (
	contentLength    = "Content-Length"
	transferEncoding = "Transfer-Encoding"
)

var errBadLength = errors.New("malformed or conflicting Content-Length")

// sloppyLength matches a length as scripts write it, such as +5, 5.0, "5;" or "5 bytes".
var sloppyLength = regexp.MustCompile(`^\+?([0-9]+)(?:\.0*)?(?:;|[ \t]+[A-Za-z]+)?$`)

// declaredLength returns what Content-Length says. A length that is repeated counts once (RFC 9112 §6.3).
func declaredLength(header message.Header) (int64, error) {
	length := int64(message.Unknown)
	for _, field := range header {
		if !field.Is(contentLength) {
			continue
		}
		for digits := range strings.SplitSeq(field.Value, ",") {
			n, err := strconv.ParseUint(message.TrimSpace(digits), 10, 63)
			conflicts := length != message.Unknown && length != int64(n)
			if err != nil || conflicts {
				return message.Unknown, errBadLength
			}
			length = int64(n)
		}
	}
	return length, nil
}

// salvageLength is for a response whose Content-Length is malformed. Like curl it takes a number that leaves no doubt. Like
// Chromium it takes anything else for no length, so that the body ends with the connection. Neither takes a conflict.
func salvageLength(header message.Header) (int64, error) {
	lengths := map[int64]bool{}
	length := int64(message.Unknown)
	for text := range header.Tokens(contentLength) {
		length = message.Unknown
		if match := sloppyLength.FindStringSubmatch(text); match != nil {
			if n, err := strconv.ParseInt(match[1], 10, 64); err == nil {
				length = n
			}
		}
		lengths[length] = true
	}
	if len(lengths) > 1 {
		return message.Unknown, errBadLength
	}
	return length, nil
}

// isCoding also compares lengths, because EqualFold alone takes the Kelvin sign for a "k".
func isCoding(token, name string) bool {
	return len(token) == len(name) && strings.EqualFold(token, name)
}

// requestFraming allows one reading only: chunked alone, or a length alone.
func requestFraming(header message.Header, version string) (length int64, chunked bool, err error) {
	length, err = declaredLength(header)
	if err != nil || !header.Has(transferEncoding) {
		return length, false, err
	}
	codings := header.Values(transferEncoding)
	switch {
	case length != message.Unknown:
		return 0, false, errors.New("both Content-Length and Transfer-Encoding")
	case version == "1.0":
		return 0, false, errors.New("HTTP/1.0 has no Transfer-Encoding")
	case len(codings) == 1 && isCoding(codings[0], "chunked"):
		return message.Unknown, true, nil
	case parseCodings(header).onlyAddsCompression():
		return 0, false, ErrUnsupportedCoding
	}
	return 0, false, errors.New("malformed Transfer-Encoding: want chunked")
}

// codings is what Transfer-Encoding says.
type codings struct {
	chunked     bool
	compression string // the compression codings, as a list
	misordered  bool   // one of those comes after chunked
	meaningless bool   // it has a word that changes nothing, such as identity, a parameter, or chunked a second time
}

func parseCodings(header message.Header) (c codings) {
	var compression []string
	for coding := range header.Tokens(transferEncoding) {
		token, _, hasParameters := strings.Cut(coding, ";")
		token = message.TrimSpace(token)
		c.meaningless = c.meaningless || hasParameters
		switch {
		case isCoding(token, "chunked") && !c.chunked:
			c.chunked = true
		case isCompression(token):
			compression = append(compression, strings.ToLower(token))
			c.misordered = c.misordered || c.chunked
		default:
			c.meaningless = true
		}
	}
	c.compression = strings.Join(compression, ", ")
	return c
}

func (c codings) onlyAddsCompression() bool {
	return c.chunked && c.compression != "" && !c.misordered && !c.meaningless
}

func isCompression(token string) bool {
	return isCoding(token, "gzip") || isCoding(token, "deflate") || isCoding(token, "compress") ||
		isCoding(token, "x-gzip") || isCoding(token, "x-compress")
}

// keepAlive reports whether the sender of a head means to use its connection again.
func keepAlive(header message.Header, version string) bool {
	says := func(option string) bool {
		return header.HasToken("Connection", option) || header.HasToken("Proxy-Connection", option)
	}
	return !says("close") && (version == "1.1" || says("keep-alive"))
}
