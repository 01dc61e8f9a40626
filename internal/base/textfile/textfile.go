// Package textfile reads text as editors save it: with a byte-order mark, in UTF-16, with any line ending.
// Each [Kind] of file has limits, which also hold for a pipe or a device.
package textfile

import (
	"bytes"
	"iter"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	byteOrderMark = "\ufeff"
	dosEndOfFile  = "\x1a"

	encodingMarkSize = 4 // the bytes that detectEncoding looks at
)

// Decode returns raw as UTF-8 with no byte-order mark, and with every line ending in "\n".
func Decode(raw []byte) (string, error) {
	if enc := detectEncoding(raw); enc != nil {
		var err error
		if raw, err = enc.NewDecoder().Bytes(raw); err != nil {
			return "", err
		}
	}
	if bytes.IndexByte(raw, 0) >= 0 {
		return "", errNotText
	}
	return tidy(string(raw)), nil
}

// tidy removes the marks that editors leave in UTF-8 text. Clean text is not copied.
func tidy(text string) string {
	text = strings.TrimLeft(text, byteOrderMark)
	text = strings.TrimSuffix(text, dosEndOfFile)
	if !strings.Contains(text, "\r") && !strings.Contains(text, byteOrderMark) {
		return text
	}
	var clean strings.Builder
	clean.Grow(len(text))
	_, _ = lineEndings.WriteString(&clean, text) // a Builder does not fail
	return clean.String()
}

// lineEndings turns every line ending into "\n". It also drops a byte-order mark at the start of a line, which is left
// when files are concatenated.
var lineEndings = strings.NewReplacer(
	"\r\r\n"+byteOrderMark, "\n",
	"\r\r\n", "\n",
	"\r\n"+byteOrderMark, "\n",
	"\n"+byteOrderMark, "\n",
	"\r\n", "\n",
	"\r", "\n",
)

// detectEncoding recognises UTF-32 and UTF-16 by the byte-order mark, and UTF-16 also by the zero byte of a first
// character that is ASCII. It returns nil for anything else.
func detectEncoding(raw []byte) encoding.Encoding {
	if len(raw) < 2 {
		return nil
	}
	hasMark := func(mark ...byte) bool { return bytes.HasPrefix(raw, mark) }
	asciiLittleEndian := raw[0] != 0 && raw[1] == 0
	asciiBigEndian := raw[0] == 0 && raw[1] != 0
	switch {
	case hasMark(0xff, 0xfe, 0, 0), hasMark(0, 0, 0xfe, 0xff):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case hasMark(0xff, 0xfe), asciiLittleEndian:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case hasMark(0xfe, 0xff), asciiBigEndian:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// Fields yields the number and the words of each line that has any before a "#".
func Fields(text string) iter.Seq2[int, []string] {
	return func(yield func(int, []string) bool) {
		number := 0
		for line := range strings.Lines(text) {
			number++
			line, _, _ = strings.Cut(line, "#")
			words := strings.Fields(line)
			if len(words) > 0 && !yield(number, words) {
				return
			}
		}
	}
}
