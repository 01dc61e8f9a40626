package config

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Text is a flag that takes any text. Like the other constructors, it shows the variable's value as its default.
func Text(p *string, name, arg, help string) *Flag {
	return &Flag{Name: name, Arg: arg, Help: help, Default: *p, Set: func(value string) error { *p = value; return nil }}
}

// File is a flag that names a file.
func File(p *string, name, arg, help string) *Flag {
	return Text(p, name, arg, help).AsPath().NotEmpty()
}

// NotEmpty makes the flag refuse an empty value, as from an unset variable, which would switch off what it guards.
func (f *Flag) NotEmpty() *Flag {
	return f.Checked(func(value string) error {
		if value == "" {
			return errors.New("the value is empty")
		}
		return nil
	})
}

// AsPath marks the flag's values as files.
func (f *Flag) AsPath() *Flag {
	f.Path = true
	return f
}

// Checked makes the flag refuse the values that check does.
func (f *Flag) Checked(check func(string) error) *Flag {
	set := f.Set
	f.Set = func(value string) error { return cmp.Or(check(value), set(value)) }
	return f
}

// Choice is a flag that takes one of a few words, in any letter case.
func Choice[T ~string](p *T, name, help string, choices ...string) *Flag {
	return &Flag{Name: name, Arg: strings.Join(choices, "|"), Help: help, Default: string(*p), Set: func(value string) error {
		word := strings.ToLower(value)
		if !slices.Contains(choices, word) {
			return fmt.Errorf("%.40q is not one of %s%s", value, strings.Join(choices, ", "), Suggest(word, choices, ""))
		}
		*p = T(word)
		return nil
	}}
}

// Switch is a flag without a value.
func Switch(p *bool, name, help string) *Flag {
	return &Flag{Name: name, Help: help, Set: func(value string) error {
		switch strings.ToLower(value) {
		case "true", "yes", "on", "1":
			*p = true
		case "false", "no", "off", "0":
			*p = false
		default:
			return fmt.Errorf("%.40q is neither true nor false", value)
		}
		return nil
	}}
}

// Number is a flag that takes a whole number from least upwards.
func Number(p *int, name, arg string, least int, help string) *Flag {
	return &Flag{Name: name, Arg: arg, Help: help, Default: strconv.Itoa(*p), Set: func(value string) error {
		n, err := strconv.ParseInt(value, 10, 32)
		if err != nil || int(n) < least {
			return fmt.Errorf("%.40q is not a whole number from %d up", value, least)
		}
		*p = int(n)
		return nil
	}}
}

// Duration is a flag that takes a time from least upwards.
func Duration(p *time.Duration, name string, least time.Duration, help string) *Flag {
	shown := strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(p.String())
	return &Flag{Name: name, Arg: "TIME", Help: help, Default: shown, Set: func(value string) error {
		d, err := time.ParseDuration(strings.ToLower(value))
		if err != nil || d < least {
			return fmt.Errorf("%.40q is not a time from %v up; write it with a unit, as in 250ms, 10s or 5m", value, least)
		}
		*p = d
		return nil
	}}
}

// List is a flag that adds to a list. One value may hold several items, with commas between them; the commas after a
// "#" belong to the item.
func List[T any](p *[]T, name, arg, help string, parse func(string) (T, error)) *Flag {
	add := func(item string) error {
		if item == "" {
			return errors.New("an item is empty")
		}
		parsed, err := parse(item)
		if err == nil {
			*p = append(*p, parsed)
		}
		return err
	}
	return &Flag{Name: name, Arg: arg, Help: help, Add: add, Set: func(value string) error {
		for item := range SplitItems(value) {
			if err := add(item); err != nil {
				return err
			}
		}
		return nil
	}}
}

// Strings is a List of texts that pass check, which may be nil.
func Strings(p *[]string, name, arg, help string, check func(string) error) *Flag {
	return List(p, name, arg, help, func(item string) (string, error) {
		if check == nil {
			return item, nil
		}
		return item, check(item)
	})
}

// SplitItems yields the items of a list's value.
func SplitItems(value string) iter.Seq[string] {
	return func(yield func(string) bool) {
		parts := strings.Split(value, ",")
		for len(parts) > 0 {
			n := 1
			for strings.Contains(parts[0], "#") && n < len(parts) && !strings.ContainsAny(parts[n], "/=") {
				n++
			}
			if !yield(strings.TrimSpace(strings.Join(parts[:n], ","))) {
				return
			}
			parts = parts[n:]
		}
	}
}
