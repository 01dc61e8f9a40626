// Package shell quotes the words of commands that are shown to be pasted.
package shell

import (
	"runtime"
	"strings"
)

// plainChars mean nothing to any shell, except that zsh expands a word that starts with =.
const plainChars = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+./:="

// Quote returns text as one word for a shell of this machine.
func Quote(text string) string {
	isPlain := text != "" && strings.Trim(text, plainChars) == "" && text[0] != '='
	switch {
	case isPlain:
		return text
	case runtime.GOOS == "windows":
		return quoteForWindows(text)
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// doubledQuotes escapes all that PowerShell takes for a single quote.
var doubledQuotes = strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’", "‚", "‚‚", "‛", "‛‛")

// quoteForWindows prefers double quotes, which cmd.exe understands too. Where those are not enough, it writes for PowerShell.
func quoteForWindows(text string) string {
	fitsDoubleQuotes := !strings.ContainsAny(text, "\"“”„$`%!\r\n") && !strings.HasSuffix(text, `\`)
	if fitsDoubleQuotes {
		return `"` + text + `"`
	}
	return "'" + doubledQuotes.Replace(text) + "'"
}
