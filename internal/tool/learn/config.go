package learn

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// maxPatterns leaves room, below the number of values that a configuration file may have, for the marks in comments.
const maxPatterns = 200_000

// Config returns a configuration file that allows what has been read, and denies all else. The same requests give the same
// file, in whatever order they were read.
func (l *Learner) Config() string {
	var out strings.Builder
	out.WriteString("# Learnt from access logs. Read it before you enforce it: it allows whatever they show, good or bad.\n")
	out.WriteString("unmatched: deny\n")
	l.writeAddresses(&out)
	patterns := l.writeRules(&out)
	if patterns > maxPatterns || out.Len() > textfile.Config.MaxSize {
		l.warn(fmt.Sprintf("with %d hosts, the result may be over the limits of a configuration file; --wildcard shortens it", patterns))
	}
	return out.String()
}

func (l *Learner) writeAddresses(out *strings.Builder) {
	private, sensitive := l.addresses.sorted()
	if len(private) > 0 {
		out.WriteString("\n# The private addresses that were reached. On a gateway, the address guard would deny them.\nallow-net:\n")
	}
	for _, addr := range private {
		fmt.Fprintf(out, "  - %s # for %s\n", quote(addr.String()), l.addresses[addr])
	}
	for _, addr := range sensitive {
		const format = "%s led to %s, which may serve cloud metadata or stand for no single host; " +
			"it stays denied unless you add it to allow-net"
		note := fmt.Sprintf(format, l.addresses[addr], addr)
		l.warn(note)
		fmt.Fprintf(out, "\n# %s\n", note)
	}
}

// writeRules returns how many patterns it has written.
func (l *Learner) writeRules(out *strings.Builder) (patterns int) {
	if len(l.roles) == 0 {
		l.warn("the logs show no request that was allowed, so the configuration denies everything")
		return 0
	}
	out.WriteString("\nrules:\n")
	named := slices.DeleteFunc(slices.Sorted(maps.Keys(l.roles)), func(role string) bool { return role == "" })
	for _, role := range named {
		fmt.Fprintf(out, "  - name: %s\n    action: allow\n    roles: [%s]\n", quote("learnt for "+role), quote(role))
		patterns += writeHosts(out, l.itemsFor(l.roles[role]))
	}

	anonymous := l.roles[""]
	if anonymous == nil {
		return patterns
	}
	if len(named) > 0 {
		out.WriteString("  - name: not learnt for this role # or the next rule would match clients with a role too\n")
		out.WriteString("    action: deny\n    roles: [\"*\"]\n")
	}
	out.WriteString("  - name: learnt\n    action: allow\n")
	return patterns + writeHosts(out, l.itemsFor(anonymous))
}

func writeHosts(out *strings.Builder, items []*item) (patterns int) {
	out.WriteString("    hosts:\n")
	for _, it := range items {
		comment := plural(it.requests, "request")
		if it.hosts > 0 {
			comment += " to " + plural(it.hosts, "host")
		}
		if !it.reached {
			comment += "; never connected"
		}
		fmt.Fprintf(out, "      - %s # %s\n", quote(it.pattern), comment)
	}
	return len(items)
}

// quote returns valid UTF-8 as a YAML string that stays text. YAML has all of Go's escapes, and "$${" keeps the
// configuration's reader from taking "${" for a variable.
func quote(text string) string { return strconv.Quote(strings.ReplaceAll(text, "${", "$${")) }
