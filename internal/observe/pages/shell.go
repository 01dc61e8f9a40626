package pages

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// plainChars mean nothing to any shell.
const plainChars = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:="

// quote returns text as one word for a shell of this machine, which on Windows is PowerShell.
func quote(text string) string {
	switch {
	case text != "" && strings.Trim(text, plainChars) == "" && text[0] != '=': // zsh expands =name
		return text
	case runtime.GOOS == "windows":
		return "'" + strings.ReplaceAll(text, "'", "''") + "'"
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// quotePath is quote for an absolute path. It leaves out the home folder, which has the user's name in it.
func quotePath(path string) string {
	home, err := os.UserHomeDir()
	below, inHome := strings.CutPrefix(path, home+string(filepath.Separator))
	if err != nil || !inHome || runtime.GOOS == "windows" {
		return quote(path)
	}
	return "~/" + quote(below)
}
