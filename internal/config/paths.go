package config

import (
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
)

// logKeywords are the words that people write for an access log that is no file, and what the proxy calls each.
var logKeywords = map[string]string{
	"-": "-", "stdout": "-", "console": "-", "on": "-", "true": "-", "yes": "-",
	"stderr": "stderr",
	"off":    "off", "none": "off", "false": "off", "no": "off",
}

// accessLog is the flag for where the access log goes.
func accessLog(p *string, name, arg, help string) *Flag {
	f := File(p, name, arg, help).offering("stdout", "stderr", "off")
	f.keywords = logKeywords
	return f
}

// asPath marks the flag's values as paths, which may start at a home folder.
func (f *Flag) asPath(kind PathKind) *Flag {
	f.Path = kind
	store := &f.Set
	if f.IsList() {
		store = &f.add
	}
	storePath := *store
	*store = func(value string) error {
		keyword, isKeyword := f.keywords[strings.ToLower(value)]
		if isKeyword {
			return storePath(keyword)
		}
		return storePath(expandHome(value))
	}
	return f
}

// homePrefix matches ~, ~USER or $HOME at the start of a path, and captures USER.
var homePrefix = regexp.MustCompile(`^(?:~([\w.-]*)|\$HOME|%USERPROFILE%)(?:[/\\]|$)`)

// expandHome does what a shell would have done, except for a path that exists as it is written: a CA may be there.
func expandHome(path string) string {
	match := homePrefix.FindStringSubmatch(path)
	if match == nil || exists(path) {
		return path
	}
	home, err := homeOf(match[1])
	if err != nil {
		return path
	}
	return filepath.Join(home, path[len(match[0]):])
}

// homeOf returns a user's home folder. The empty name stands for whoever runs the program.
func homeOf(name string) (string, error) {
	home, err := os.UserHomeDir()
	if name == "" && err == nil {
		return home, nil
	}
	account, err := user.Current()
	if name != "" {
		account, err = user.Lookup(name)
	}
	if err != nil {
		return "", err
	}
	return account.HomeDir, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// resolvePath takes a relative path from the folder of the YAML file.
func (n node) resolvePath(f *Flag, path string) string {
	_, isKeyword := f.keywords[strings.ToLower(path)]
	folder := filepath.Dir(n.file)
	if path == "" || isKeyword || filepath.IsAbs(path) || folder == "." { // Join would make a keyword of ./stdout
		return path
	}
	beside := filepath.Join(folder, path)
	inHome := expandHome(path)
	if inHome != path && !exists(beside) {
		return inHome
	}
	return beside
}

// unexpandedElement matches a path with an element that a shell would have replaced.
var unexpandedElement = regexp.MustCompile(`(?:^|[/\\])(?:~|\$[A-Z_]+|%[A-Z_]+%)(?:[/\\]|$)`)

// warnOfOddPaths warns of the paths that the proxy would create in a place that nobody means.
func (s *Settings) warnOfOddPaths() {
	const warning = "%s: %s is used as it is written, and not as a shell would expand it"
	if unexpandedElement.MatchString(s.InterceptCA) {
		s.warnf(warning, "intercept-ca", s.InterceptCA)
	}
	if unexpandedElement.MatchString(s.AccessLog) {
		s.warnf(warning, "access-log", s.AccessLog)
	}
	switch filepath.Base(s.AccessLog) {
	case "syslog", "journal", "journald", "json":
		s.warnf("access-log: %s is taken for a file; a service manager collects stdout", s.AccessLog)
	}
}
