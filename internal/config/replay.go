package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// This file has what the login service needs in order to load the same settings again, in another process.

// SetDefault changes the default of a flag that is not a list. A flag, a variable and the file all beat it.
func (l *Loader) SetDefault(name, value string) {
	l.Flags.Find(name).Default = value
	l.defaults = append(l.defaults, assignment{name, value})
}

func (s *Settings) applyDefaults(defaults []assignment) error {
	for _, a := range defaults {
		if err := s.flags.Find(a.name).Set(a.value); err != nil {
			return fmt.Errorf("the default of --%s: %w", a.name, err)
		}
	}
	return nil
}

// CommandLine returns the flags that have been set, in their order, each as --NAME=VALUE.
func (l *Loader) CommandLine() []string {
	args := make([]string, len(l.commandLine))
	for i, a := range l.commandLine {
		args[i] = "--" + a.name + "=" + a.value
	}
	return args
}

// Variables returns the names of the variables that gave a setting, and of those that the file refers to, set or not.
func (s *Settings) Variables() []string {
	names := maps.Clone(s.referenced)
	for name, source := range s.sources {
		if source == variableOf(name) {
			names[source] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// InputPaths returns the files and pipes that the settings have the proxy read, wherever they were named.
func (s *Settings) InputPaths() []string {
	paths := slices.Concat(s.notedPaths, []string{s.DNS.RecordsFile, s.Htpasswd, s.TLSCert, s.TLSKey, s.TLSClientCA})
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" })
}

// GivenPaths returns the paths that the command line and the variables gave. Only these can depend on the working
// directory, since the file's own paths start at the file.
func (l *Loader) GivenPaths(s *Settings, environ []string) []string {
	given := slices.Clone(l.commandLine)
	for name, source := range s.sources {
		if source == variableOf(name) {
			given = append(given, assignment{name, strings.TrimSpace(lookup(environ, source))})
		}
	}
	var paths []string
	for _, a := range given {
		paths = append(paths, l.Flags.Find(a.name).pathsIn(a.value)...)
	}
	return paths
}

func (f *Flag) pathsIn(value string) []string {
	_, isKeyword := f.keywords[strings.ToLower(value)]
	if f.Path == NoPath || isKeyword {
		return nil
	}
	paths := []string{value}
	if f.IsList() {
		paths = splitItems(value)
	}
	for i, path := range paths {
		paths[i] = expandHome(path)
	}
	return paths
}
