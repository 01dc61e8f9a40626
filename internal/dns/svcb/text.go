package svcb

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// String returns the record's data in a zone-file form that every name server loads: the keys that came after RFC 9460
// have the generic form keyNNNNN. It is always one line of printable ASCII.
func (r Record) String() string { return r.format(Key.InRFC9460) }

// Readable is String for a person: every registered key has its name.
func (r Record) Readable() string { return r.format(Key.isRegistered) }

// String returns the parameter as [Record.String] writes it.
func (p Param) String() string { return p.format(Key.InRFC9460) }

// format writes the record. byName says which keys have their names.
func (r Record) format(byName func(Key) bool) string {
	fields := []string{strconv.Itoa(int(r.Priority)), r.absoluteTarget()}
	for _, p := range r.Params {
		fields = append(fields, p.format(byName))
	}
	return strings.Join(fields, " ")
}

func (p Param) format(byName func(Key) bool) string {
	name, value := p.Key.Generic(), string(p.Value)
	if byName(p.Key) && p.Check() == nil { // a malformed value has only the generic form
		name, value = p.Key.String(), p.presentationValue(byName)
	}
	if value == "" {
		return name
	}
	return name + "=" + escape(value)
}

var listEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// presentationValue returns the value of a well-formed parameter. A list has commas between its items (Appendix A.1).
func (p Param) presentationValue(byName func(Key) bool) string {
	items := p.Items()
	if !p.Key.IsList() {
		return items[0]
	}
	for i, item := range items {
		items[i] = listEscaper.Replace(item)
	}
	if p.Key == KeyMandatory {
		for i, key := range unpackNumbers[Key](p.Value) {
			if !byName(key) {
				items[i] = key.Generic()
			}
		}
	}
	return strings.Join(items, ",")
}

// escape writes value as a character string that needs no quotes.
func escape(value string) string {
	var out strings.Builder
	for _, c := range []byte(value) {
		visible := '!' <= c && c <= '~'
		special := strings.IndexByte(`"();`, c) >= 0
		switch {
		case c == '\\':
			out.WriteString(`\\`)
		case !visible || special:
			fmt.Fprintf(&out, `\%03d`, c)
		default:
			out.WriteByte(c)
		}
	}
	return out.String()
}

// ParseParam reads one key[=value] field of a zone file, with its quotes and escapes.
func ParseParam(field string) (Param, error) {
	name, text, _ := strings.Cut(field, "=")
	key, generic, err := ParseKey(name)
	if err != nil {
		return Param{}, err
	}
	value, err := Unescape(text)
	if err != nil {
		return Param{}, fmt.Errorf("bad %s: %w", key, err)
	}
	if generic { // its value is the wire form (§2.1)
		return RawParam(key, []byte(value))
	}
	return ParseValue(key, value)
}

// ParseValue builds a parameter from its presentation value, without quotes and escapes other than those of a list.
func ParseValue(key Key, value string) (Param, error) {
	switch {
	case value == "":
		return NewParam(key)
	case key.IsList():
		return NewParam(key, splitList(value)...)
	default:
		return NewParam(key, value)
	}
}

// Unescape decodes a character string (Appendix A).
func Unescape(text string) (string, error) {
	quoted := len(text) >= 2 && text[0] == '"' && text[len(text)-1] == '"'
	if quoted {
		text = text[1 : len(text)-1]
	}
	var out strings.Builder
	for i := 0; i < len(text); i++ {
		c, rest := text[i], text[i+1:]
		switch {
		case c == '"':
			return "", errors.New("a quote in the middle of a value")
		case c != '\\':
			out.WriteByte(c)
		case rest == "":
			return "", errors.New("a backslash at the end of a value")
		case rest[0] < '0' || rest[0] > '9': // \X is X itself
			out.WriteByte(rest[0])
			i++
		default: // \DDD is the byte with that decimal value
			n, err := strconv.ParseUint(rest[:min(3, len(rest))], 10, 8)
			if err != nil || len(rest) < 3 {
				return "", errors.New(`a numeric escape is \000 to \255`)
			}
			out.WriteByte(byte(n))
			i += 3
		}
	}
	return out.String(), nil
}

// splitList splits at the commas that are not escaped (Appendix A.1).
func splitList(value string) []string {
	var items []string
	var item []byte
	for i := 0; i < len(value); i++ {
		switch {
		case value[i] == ',':
			items = append(items, string(item))
			item = nil
		case value[i] == '\\' && i+1 < len(value):
			i++
			item = append(item, value[i])
		default:
			item = append(item, value[i])
		}
	}
	return append(items, string(item))
}
