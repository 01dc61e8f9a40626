package hostlist

import (
	"regexp"
	"slices"
	"strings"
)

const sampleSize = 16 << 10

// isStructured reports whether the text starts as a web page, JSON or Privoxy's actions do. In those, a line that looks
// like a pattern gets its meaning from the lines around it.
func isStructured(text string) bool {
	text = strings.TrimSpace(text)
	startsWith := func(start string) bool { return hasPrefixFold(text, start) }
	return slices.ContainsFunc([]string{"<!doctype", "<html", "<?xml", "{"}, startsWith)
}

// signs has a mark of each format that is given as a list by mistake, or that may hold no line that we can apply. The
// first that is found names the format.
var signs = []struct{ format, expression string }{
	{"a web page or XML, in place of the raw file", `\A\s*<`},
	{"a Privoxy action file", `^\{ ?[+-]`},
	{"JSON", `\A\s*(\{|\[\s*["{\[])`},
	{"a certificate or key in PEM", `^-----BEGIN `},
	{"a tracking protection list of Internet Explorer", `\AmsFilterList`},
	{"an Adblock or AdGuard list with no rule for a whole host", `^(\[(adblock|adguard|ublock)|! |\|\||@@|[\w.,~-]+#[@?$%]*#[^#\s])`},
	{"a pointer of Git LFS, in place of the file", `\Aversion https://git-lfs`},
	{"the error message of a failed download", `\A\s*[45]\d\d:? \w`},
	{"a dnsmasq file that blocks no domain", `^(address|server|local|ipset|nftset|cname|bogus-nxdomain)=`},
	{"an Unbound file that blocks no domain", `^\s*(server:\s*$|local-zone:|local-data:|forward-zone:)`},
	{"a zone file with no RPZ rule that blocks", `^\$(ttl|origin)\s|\s(soa|cname|in\s+a+)\s`},
	{"a Squid configuration", `^(acl|http_access|http_port)\s`},
	{"a list of URLs", `^[a-z*]+://|^[\w.-]+\.[a-z]+/`},
	{"a password file", `^[^\s:]+:(\$\w+\$|\{SHA\})`},
	{"a list of regular expressions", `^[\^(]|^/.*/$|\\\.`},
	{"hosts.deny of TCP Wrappers", `^ALL: `},
	{"a P2P block list", `^[^#].*:[\d.]+-[\d.]+$`},
	{"a hosts file with no valid name", `^(0\.0\.0\.0|127\.0\.0\.1|::1?)\s`},
	{"YAML", `^\s*- \S|^[\w-]+:( |$)`},
	{"a table in CSV or TSV", `^[^#\s][^#\n]*[,;\t]`},
}

// guessFormat names what a file probably is, for a message.
func guessFormat(text string) string {
	sample := text[:min(len(text), sampleSize)]
	for _, sign := range signs {
		if regexp.MustCompile("(?im)" + sign.expression).MatchString(sample) {
			return sign.format
		}
	}
	return "none of the formats of lists: plain, hosts, Squid, Adblock, dnsmasq, Unbound or RPZ"
}
