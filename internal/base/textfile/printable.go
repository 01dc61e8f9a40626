package textfile

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable replaces whatever could steer a terminal or start a new line.
func Printable(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsPrint(c) {
			return c
		}
		return utf8.RuneError
	}, text)
}
