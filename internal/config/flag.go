package config

import (
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/policy"
)

// A Flag describes one setting, for the command line, the environment, a YAML file and the manual.
type Flag struct {
	Name    string
	Arg     string // what the help calls the value; empty for a switch
	Help    string
	Group   string // the heading that the help lists it under
	Default string
	Path    PathKind
	Words   []string // values that shell completion offers

	// Set checks a value and stores it. A list splits the value into items, and adds each.
	Set func(value string) error
	// add checks and adds one item, which may contain commas. Only a list has it.
	add func(item string) error
	// keywords are the values, in lower case, that a path's flag does not take for a path, and what it stores for each.
	keywords map[string]string
	// hosts is where a list of patterns goes, if YAML aliases may share it.
	hosts *policy.Hosts
}

// A PathKind says whether a flag's value is a path. In a YAML file, a path is relative to that file.
type PathKind int

// The kinds of path.
const (
	NoPath PathKind = iota
	FilePath
	DirPath
)

// IsList reports whether the flag collects its values, so that it may be given many times.
func (f *Flag) IsList() bool { return f.add != nil }

// IsSwitch reports whether the flag can be given without a value.
func (f *Flag) IsSwitch() bool { return f.Arg == "" }

// Flags are the flags of one command, or the keys of one YAML mapping.
type Flags []*Flag

// Find returns the flag of that name, or nil.
func (flags Flags) Find(name string) *Flag {
	i := slices.IndexFunc(flags, func(f *Flag) bool { return f.Name == name })
	if i < 0 {
		return nil
	}
	return flags[i]
}

// Names returns the flags' names.
func (flags Flags) Names() []string {
	names := make([]string, len(flags))
	for i, f := range flags {
		names[i] = f.Name
	}
	return names
}

// Only returns copies of the named flags, without their groups, for a command that takes only a few.
func (flags Flags) Only(names ...string) Flags {
	var chosen Flags
	for _, name := range names {
		f := *flags.Find(name)
		f.Group = ""
		chosen = append(chosen, &f)
	}
	return chosen
}

// A Group is the flags under one heading.
type Group struct {
	Title string
	Flags Flags
}

// Groups splits the flags wherever the heading changes.
func (flags Flags) Groups() []Group {
	var groups []Group
	for i, f := range flags {
		if i == 0 || f.Group != flags[i-1].Group {
			groups = append(groups, Group{Title: f.Group})
		}
		last := &groups[len(groups)-1]
		last.Flags = append(last.Flags, f)
	}
	return groups
}

// takesPairs reports whether the flag is a list of KEY=VALUE, which YAML may write as a mapping.
func (f *Flag) takesPairs() bool { return f.IsList() && strings.Contains(f.Arg, "=") }
