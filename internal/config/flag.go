package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// A Flag is one setting.
type Flag struct {
	Name    string
	Arg     string // what its value is called in the help; empty for a switch
	Help    string
	Group   string
	Default string
	Path    bool // its value is a file, which a configuration file names relative to itself
	Set     func(value string) error
	Add     func(item string) error // set for a list, which may be given many times; it takes one item, commas and all
}

// IsList reports whether the flag may be given many times.
func (f *Flag) IsList() bool { return f.Add != nil }

// Flags are the flags of one command.
type Flags []*Flag

// Find returns the flag of that name, or nil.
func (flags Flags) Find(name string) *Flag {
	if i := slices.IndexFunc(flags, func(f *Flag) bool { return f.Name == name }); i >= 0 {
		return flags[i]
	}
	return nil
}

// Names returns the flags' names.
func (flags Flags) Names() []string {
	names := make([]string, len(flags))
	for i, f := range flags {
		names[i] = f.Name
	}
	return names
}

// ErrHelp is returned by Parse if help was asked for.
var ErrHelp = errors.New("help was asked for")

// Parse sets the flags that are among args, wherever they stand. It returns the other arguments, and the flags that
// were given.
func (flags Flags) Parse(args []string) (operands []string, given Flags, err error) {
	for i := 0; i < len(args); i++ {
		arg := args[i]
		if arg == "--" {
			return append(operands, args[i+1:]...), given, nil
		}
		if len(arg) < 2 || arg[0] != '-' {
			operands = append(operands, arg)
			continue
		}
		name, value, hasValue := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		f := flags.Find(name)
		switch {
		case name == "h" || name == "help":
			return nil, nil, ErrHelp
		case f == nil:
			return nil, nil, fmt.Errorf("unknown flag --%s%s", name, Suggest(name, flags.Names(), "--"))
		case hasValue:
		case f.Arg == "":
			value = "true"
		case i+1 == len(args) || strings.HasPrefix(args[i+1], "--"):
			return nil, nil, fmt.Errorf("--%s needs a value: %s", name, f.Arg)
		default:
			i++
			value = args[i]
		}
		if err := f.Set(value); err != nil {
			return nil, nil, fmt.Errorf("--%s: %w", name, err)
		}
		given = append(given, f)
	}
	return operands, given, nil
}

// WriteHelp lists the flags under their groups.
func (flags Flags) WriteHelp(w io.Writer) {
	const column, width = 32, 110
	group := "none"
	for _, f := range flags {
		if f.Group != group {
			group = f.Group
			fmt.Fprintf(w, "\n%s:\n", cmp.Or(group, "Flags"))
		}
		help := f.Help
		if f.IsList() {
			help += " (repeats)"
		}
		if f.Default != "" {
			help += " (default " + f.Default + ")"
		}
		line := fmt.Sprintf("%-*s", column-1, "  --"+f.Name+" "+f.Arg+" ")
		for word := range strings.FieldsSeq(help) {
			if len(line)+len(word) >= width {
				fmt.Fprintln(w, line)
				line = strings.Repeat(" ", column-1)
			}
			line += " " + word
		}
		fmt.Fprintln(w, line)
	}
}
