package main

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestEscapeRoffLeavesNoMacroOrEscape(t *testing.T) {
	for text, want := range map[string]string{
		`--allow '*.test'`: `\-\-allow \(aq*.test\(aq`,
		`C:\new`:           `C:\enew`,
		"./a\n./b":         "\\&./a\n\\&./b",
	} {
		labtest.Equal(t, text, escapeRoff(text), want)
	}
}
