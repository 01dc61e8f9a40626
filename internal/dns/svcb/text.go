package svcb

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// String returns the record's data in zone-file form. It is always one line of printable ASCII.
func (r Record) String() string {
	fields := []string{strconv.Itoa(int(r.Priority)), r.absoluteTarget()}
	for _, p := range r.Params {
		fields = append(fields, p.String())
	}
	return strings.Join(fields, " ")
}

var listEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// String returns the parameter in zone-file form.
func (p Param) String() string {
	// Not every name server knows the keys that came after RFC 9460, so those get the generic form keyNNNNN. So does a
	// malformed value, which has no other form.
	name, value := p.Key.generic(), string(p.Value)
	if p.Key.InRFC9460() && p.check() == nil {
		name, value = p.Key.String(), p.presentationValue()
	}
	if value == "" {
		return name
	}
	return name + "=" + escape(value)
}

// presentationValue returns the items of a well-formed parameter as a comma-separated list (Appendix A.1).
func (p Param) presentationValue() string {
	items := p.Items()
	for i, item := range items {
		items[i] = listEscaper.Replace(item)
	}
	if p.Key == KeyMandatory {
		for i, key := range unpackKeys(p.Value) {
			if !key.InRFC9460() {
				items[i] = key.generic()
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
	switch {
	case err != nil:
		return Param{}, fmt.Errorf("bad %s: %w", key, err)
	case generic || value == "": // a generic key's value is the wire form (§2.1)
		return RawParam(key, []byte(value))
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
