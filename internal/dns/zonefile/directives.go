package zonefile

import (
	"errors"
	"fmt"
	"strings"
)

const (
	directiveInclude  = "$INCLUDE"
	directiveGenerate = "$GENERATE"
)

func (p *parser) directive(fields []string) (err error) {
	directive, args := strings.ToUpper(fields[0]), fields[1:]
	switch directive {
	case directiveInclude, directiveGenerate:
		if p.files == nil {
			return fmt.Errorf("%s is not supported in this file", directive)
		}
		if directive == directiveInclude {
			return p.include(args)
		}
		return p.generate(args)
	case "$ORIGIN":
		if len(args) != 1 {
			return errors.New("$ORIGIN takes one value")
		}
		p.origin, err = p.statedOrigin(args[0])
		return err
	case "$TTL":
		return p.setTTL(args)
	case "$DATE": // in BIND's dumps
		return nil
	}
	return fmt.Errorf("%.40q is not supported: only $ORIGIN, $TTL, $INCLUDE and $GENERATE are", fields[0])
}

func (p *parser) setTTL(args []string) error {
	if len(args) != 1 {
		return errors.New("$TTL takes one value")
	}
	ttl, ok := parseTTL(args[0])
	if !ok {
		return fmt.Errorf("bad TTL %.40q", args[0])
	}
	p.ttl, p.ttlFrom = ttl, ttlDirective
	return nil
}

// include reads another file in place. The origin and the owner are the same after it as before (RFC 1035 §5.1).
func (p *parser) include(args []string) (err error) {
	if len(args) != 1 && len(args) != 2 {
		return errors.New("want $INCLUDE FILE [ORIGIN]")
	}
	file, err := p.files.open(p.position.file, args[0])
	if err != nil {
		return err
	}
	outerOrigin, outerOwner := p.origin, p.owner
	if len(args) == 2 {
		p.origin, err = p.statedOrigin(args[1])
		if err != nil {
			return err
		}
	}
	err = p.readSource(file)
	p.origin, p.owner = outerOrigin, outerOwner
	return err
}

func (p *parser) generate(args []string) error {
	g, err := parseGenerator(args)
	if err != nil {
		return err
	}
	outerOwner := p.owner
	for i := range g.count() {
		owner, line, err := g.record(g.start + i*g.step)
		if err != nil {
			return err
		}
		if err := p.setOwner(owner, line); err != nil {
			return err
		}
		if err := p.record(line); err != nil {
			return err
		}
	}
	p.owner = outerOwner
	return nil
}
