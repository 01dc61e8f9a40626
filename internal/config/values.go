package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// Each constructor in this file returns a flag that stores its value in *p. Except for a switch and a list, the help
// shows what *p holds at the time of the call as the default.

// Text is a flag that takes any text.
func Text(p *string, name, arg, help string) *Flag {
	set := func(value string) error {
		*p = value
		return nil
	}
	return &Flag{Name: name, Arg: arg, Help: help, Default: *p, Set: set}
}

// File is a flag that names a file.
func File(p *string, name, arg, help string) *Flag {
	return Text(p, name, arg, help).asPath(FilePath).checkedBy(checkNotEmpty)
}

// ZoneName is a flag that names a DNS zone.
func ZoneName(p *string, name, help string) *Flag {
	return Text(p, name, "NAME", help).checkedBy(func(value string) error {
		_, err := zonefile.ParseOrigin(value)
		return err
	})
}

// Choice is a flag that takes one of a few words, in any letter case.
func Choice[T ~string](p *T, name, help string, choices ...string) *Flag {
	set := func(value string) error {
		word := strings.ToLower(value)
		if !slices.Contains(choices, word) {
			return fmt.Errorf("%.40q is not one of %s%s", value, strings.Join(choices, ", "), Suggest(word, choices, ""))
		}
		*p = T(word)
		return nil
	}
	return &Flag{Name: name, Arg: strings.Join(choices, "|"), Help: help, Default: string(*p), Words: choices, Set: set}
}

// Switch is a flag that is on or off.
func Switch(p *bool, name, help string) *Flag {
	set := func(value string) error {
		switch strings.ToLower(value) {
		case "true", "yes", "on", "1":
			*p = true
		case "false", "no", "off", "0":
			*p = false
		default:
			return fmt.Errorf("%.40q is neither true nor false", value)
		}
		return nil
	}
	return &Flag{Name: name, Help: help, Words: []string{"true", "false"}, Set: set}
}

// Number is a flag that takes a whole number from minimum upwards.
func Number(p *int, name, arg string, minimum int, help string) *Flag {
	set := func(value string) error {
		n, err := strconv.ParseInt(value, 10, 32)
		if err != nil || int(n) < minimum {
			return fmt.Errorf("%.40q is not a whole number from %d up", value, minimum)
		}
		*p = int(n)
		return nil
	}
	return &Flag{Name: name, Arg: arg, Help: help, Default: strconv.Itoa(*p), Set: set}
}

// Duration is a flag that takes a time from minimum upwards.
func Duration(p *time.Duration, name string, minimum time.Duration, help string) *Flag {
	set := func(value string) error {
		d, err := time.ParseDuration(strings.ToLower(value))
		if err != nil || d < minimum {
			return fmt.Errorf("%.40q is not a time from %v up; write it with a unit, as in 250ms, 10s or 5m", value, minimum)
		}
		*p = d
		return nil
	}
	dropZeroUnits := strings.NewReplacer("h0m0s", "h", "m0s", "m")
	return &Flag{Name: name, Arg: "TIME", Help: help, Default: dropZeroUnits.Replace(p.String()), Set: set}
}

// Repeated is a list flag that passes each value to add as it is, without splitting it at commas.
func Repeated(name, arg, help string, add func(item string) error) *Flag {
	return &Flag{Name: name, Arg: arg, Help: help, Set: add, add: add}
}

// listFunc is a list flag that splits each value at commas, and passes the items to add.
func listFunc(name, arg, help string, add func(item string) error) *Flag {
	f := &Flag{Name: name, Arg: arg, Help: help}
	f.add = func(item string) error {
		if item == "" {
			return errors.New("an item is empty")
		}
		return add(item)
	}
	f.Set = func(value string) error {
		for _, item := range splitItems(value) {
			if err := f.add(item); err != nil {
				return err
			}
		}
		return nil
	}
	return f
}

// listOf is a list flag whose items are parsed, and appended to *p.
func listOf[T any](p *[]T, name, arg, help string, parse func(string) (T, error)) *Flag {
	return listFunc(name, arg, help, func(item string) error {
		parsed, err := parse(item)
		if err != nil {
			return err
		}
		*p = append(*p, parsed)
		return nil
	})
}

// stringList is a list flag whose items must pass check, which may be nil.
func stringList(p *[]string, name, arg, help string, check func(string) error) *Flag {
	return listOf(p, name, arg, help, func(item string) (string, error) {
		if check == nil {
			return item, nil
		}
		return item, check(item)
	})
}

// fileList is a list flag whose items name files.
func fileList(p *[]string, name, arg, help string) *Flag {
	return stringList(p, name, arg, help, nil).asPath(FilePath)
}

// splitItems splits a list's value at commas, and drops a final one. A DNS server's addresses, as in
// "tls://dns.example#192.0.2.1,192.0.2.2", stay in one item.
func splitItems(value string) []string {
	value = strings.TrimSuffix(strings.TrimSpace(value), ",")
	var items []string
	start, end := 0, 0 // of the item so far
	inAddresses := false
	for part := range strings.SplitSeq(value, ",") {
		continues := inAddresses && isAddr(part)
		if end > 0 && !continues {
			items = append(items, strings.TrimSpace(value[start:end-1]))
			start = end
		}
		_, fragment, _ := strings.Cut(part, "#")
		inAddresses = continues || isAddr(fragment)
		end += len(part) + len(",")
	}
	return append(items, strings.TrimSpace(value[start:]))
}

func isAddr(text string) bool {
	_, err := netip.ParseAddr(strings.Trim(text, "[] "))
	return err == nil
}

// offering gives shell completion some words to offer. The flag takes other values too.
func (f *Flag) offering(words ...string) *Flag {
	f.Words = words
	return f
}

// checkedBy makes a flag that is not a list refuse the values that check refuses.
func (f *Flag) checkedBy(check func(string) error) *Flag {
	set := f.Set
	f.Set = func(value string) error {
		if err := check(value); err != nil {
			return err
		}
		return set(value)
	}
	return f
}

// parsedBy makes a flag that is not a list store what parse makes of its value.
func (f *Flag) parsedBy(parse func(string) (string, error)) *Flag {
	set := f.Set
	f.Set = func(value string) error {
		parsed, err := parse(value)
		if err != nil {
			return err
		}
		return set(parsed)
	}
	return f
}
