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
	return QuoteForSh(text)
}

// QuoteForSh returns text in the single quotes of a POSIX shell.
func QuoteForSh(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// QuoteForFish returns text in the single quotes of fish, within which a backslash escapes.
func QuoteForFish(text string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(text) + "'"
}

// QuoteForPowerShell returns text in the single quotes of PowerShell.
func QuoteForPowerShell(text string) string { return "'" + doubledQuotes.Replace(text) + "'" }

// doubledQuotes escapes all that PowerShell takes for a single quote.
var doubledQuotes = strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’", "‚", "‚‚", "‛", "‛‛")

// quoteForWindows prefers double quotes, which cmd.exe understands too. Where those are not enough, it writes for PowerShell.
func quoteForWindows(text string) string {
	fitsDoubleQuotes := !strings.ContainsAny(text, "\"“”„$`%!\r\n") && !strings.HasSuffix(text, `\`)
	if fitsDoubleQuotes {
		return `"` + text + `"`
	}
	return QuoteForPowerShell(text)
}
