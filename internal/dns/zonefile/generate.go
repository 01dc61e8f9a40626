package zonefile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxWidth is the widest that a number can be padded to. No name is longer.
const maxWidth = 255

// A generator is BIND's $GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA.
type generator struct {
	start, stop, step int64
	owner, data       template
	line              recordLine
}

var rangeSyntax = regexp.MustCompile(`^(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?$`)

func parseGenerator(args []string) (g generator, err error) {
	if len(args) > 2 {
		g.line = splitRecord(args[2:])
	}
	if len(g.line.data) == 0 {
		return g, errors.New("want $GENERATE START-STOP[/STEP] NAME [TTL] [IN] TYPE DATA")
	}
	numbers := rangeSyntax.FindStringSubmatch(args[0])
	if numbers != nil {
		g.start, g.stop, g.step = number(numbers[1]), number(numbers[2]), number(cmp.Or(numbers[3], "1"))
	}
	if g.step == 0 || g.stop < g.start {
		return g, fmt.Errorf("bad range %.40q: want START-STOP or START-STOP/STEP, rising", args[0])
	}
	g.owner, err = parseTemplate(args[1])
	if err != nil {
		return g, err
	}
	data := strings.Join(g.line.data, " ")
	isQuoted := len(g.line.data) == 1 && len(data) > 1 && data[0] == '"' && data[len(data)-1] == '"'
	if isQuoted { // BIND takes data of several fields only so
		data = strings.ReplaceAll(data[1:len(data)-1], `\"`, `"`)
	}
	g.data, err = parseTemplate(data)
	return g, err
}

// number reads digits that a pattern has matched. Nothing is zero.
func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64)
	return n
}

func (g generator) count() int64 { return (g.stop-g.start)/g.step + 1 }

// size returns how much text the generator stands for, at most.
func (g generator) size() size {
	lineLength := g.owner.maxLength(g.stop) + g.data.maxLength(g.stop)
	return size{generated: g.count(), lines: g.count(), bytes: g.count() * lineLength}
}

// record returns the record for one value of the range.
func (g generator) record(value int64) (owner string, line recordLine, err error) {
	owner, err = g.owner.expand(value)
	if err != nil {
		return "", line, err
	}
	line = g.line
	if !isKeptType(line.typeName) {
		return owner, line, nil
	}
	data, err := g.data.expand(value)
	if err != nil {
		return "", line, err
	}
	in := scanner{rest: data}
	e, err := in.next()
	line.data = e.fields
	return owner, line, err
}

// A template is text in which "$" and "${OFFSET,WIDTH,BASE}" stand for a number.
type template []piece

// A piece is literal text, or a number if it has a base.
type piece struct {
	text   string
	offset int64
	width  int
	base   byte
}

var (
	templateToken  = regexp.MustCompile(`(?s)\\.|\$\$|\$\{[^}]*\}?|\$|[^\\$]+`)
	modifierSyntax = regexp.MustCompile(`^\$\{([+-]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?\}$`)
)

func parseTemplate(text string) (template, error) {
	var t template
	for _, token := range templateToken.FindAllString(text, -1) {
		switch {
		case token == "$":
			t = append(t, piece{base: 'd'})
		case token == "$$":
			t = append(t, piece{text: "$"})
		case token[0] == '$':
			modifier := modifierSyntax.FindStringSubmatch(token)
			if modifier == nil || number(modifier[2]) > maxWidth {
				return nil, fmt.Errorf("bad modifier %.40q: want ${OFFSET[,WIDTH[,d|o|x|X|n|N]]}, with a width up to %d", token, maxWidth)
			}
			t = append(t, piece{offset: number(modifier[1]), width: int(number(modifier[2])), base: cmp.Or(modifier[3], "d")[0]})
		default:
			t = append(t, piece{text: token})
		}
	}
	return t, nil
}

func (t template) expand(value int64) (string, error) {
	var out strings.Builder
	for _, p := range t {
		if p.base != 0 && value+p.offset < 0 {
			return "", fmt.Errorf("the offset %d takes %d below zero", p.offset, value)
		}
		out.WriteString(p.format(value))
	}
	return out.String(), nil
}

// maxLength returns the length of the expansion for the highest value.
func (t template) maxLength(highest int64) int64 {
	var length int64
	for _, p := range t {
		length += int64(len(p.format(highest)))
	}
	return length
}

func (p piece) format(value int64) string {
	value += p.offset
	switch p.base {
	case 0:
		return p.text
	case 'n':
		return nibbles(value, p.width)
	case 'N':
		return strings.ToUpper(nibbles(value, p.width))
	}
	return fmt.Sprintf("%0*"+string(p.base), p.width, value)
}

// nibbles writes hexadecimal digits as labels, the lowest first, as ip6.arpa has them. The width counts the dots too.
func nibbles(value int64, width int) string {
	digits := strings.Split(strconv.FormatInt(value, 16), "")
	slices.Reverse(digits)
	text := strings.Join(digits, ".")
	padding := max(0, width-len(text))
	return text + strings.Repeat(".0", padding)[:padding]
}
