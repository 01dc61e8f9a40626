package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"
)

// The settings that guard something, by what a slip in them costs. Flags, variables and the file share these lists.
var (
	// gates would open to everyone or everything if an empty value counted as none, so an empty value is an error.
	gates = []string{
		"allow", "allow-file", "clients", "clients-file", "htpasswd", "smokescreen-acl", "tls-client-ca", "admin-token", "parent",
		"parents", "transparent-clients",
	}

	// denials lose entries when one source replaces another's list.
	denials = []string{"deny", "deny-file", "deny-net"}

	// restrictions have a default that may be laxer than what was meant, so an empty value gets a warning.
	restrictions = slices.Concat(denials, []string{
		"config", "unmatched", "private", "tls-client-auth", "client-connections", "client-rate", "max-connections",
		"proxy-protocol", "dns", "source", "admin", "upgrade",
	})
)

func isGuard(name string) bool {
	return slices.Contains(gates, name) || slices.Contains(restrictions, name)
}

// warnOfRepeatedFlags warns of a guard that takes one value, and was given two. It quotes neither: one may be a secret.
func (s *Settings) warnOfRepeatedFlags(commandLine []assignment) {
	values := map[string]string{}
	for _, a := range commandLine {
		earlier, repeated := values[a.name]
		values[a.name] = a.value
		isLost := repeated && earlier != a.value && !s.flags.Find(a.name).IsList()
		if isLost && isGuard(a.name) {
			s.warnf("--%s is given twice, and only the last value counts", a.name)
		}
	}
}

// warnOfIdleClientAuth warns of a demand for certificates that nothing makes, because there are no roots for them.
func (s *Settings) warnOfIdleClientAuth() {
	isDemanded := s.sources["tls-client-auth"] != "" && s.TLSClientAuth == "require"
	if isDemanded && s.TLSClientCA == "" && s.Htpasswd == "" {
		s.warnf("tls-client-auth: require has no effect without tls-client-ca, so no client needs a certificate")
	}
}

// warnOfReplacedDenial is told of a value that a source of higher precedence overrides.
func (s *Settings) warnOfReplacedDenial(name, where string) {
	if slices.Contains(denials, name) {
		s.warnf("%s: this %s list is not in force, because %s replaces it whole", where, name, s.sources[name])
	}
}

// checkEmptyVariables treats an empty variable as the file treats an empty key, unless another source has a value.
func (s *Settings) checkEmptyVariables(environ []string) error {
	for _, f := range s.flags {
		variable := variableOf(f.Name)
		isEmpty := slices.Contains(environ, variable+"=")
		switch {
		case !isEmpty || s.sources[f.Name] != "":
		case slices.Contains(gates, f.Name):
			return fmt.Errorf("%s is empty; give it a value, or unset it", variable)
		case slices.Contains(restrictions, f.Name):
			s.warnf("%s is empty, so it has no effect", variable)
		}
	}
	return nil
}

// warnOfSlipsInFile warns of the file's keys that restrict less than they seem to.
func (s *Settings) warnOfSlipsInFile(root node, overridden nameSet) {
	for key, value := range root.entries() {
		name := strings.ToLower(key.Value)
		isEmpty := len(value.items()) == 0
		switch {
		case overridden[name] && !isEmpty:
			s.warnOfReplacedDenial(name, key.position())
		case overridden[name]:
		case isEmpty && slices.Contains(restrictions, name):
			s.emptyKeys = append(s.emptyKeys, name)
			s.warnf("%s: %s is empty, so it has no effect", key.position(), name)
		case name == "allow" || name == "deny":
			s.unfold(value, s.flags.Find(name), name == "deny")
		}
	}
}

// unfold deals with a list whose dashes are missing or misplaced, which YAML reads as one item that matches nothing.
// A list that denies also gets the items that were probably meant. One that allows does not, since that is a guess.
func (s *Settings) unfold(list node, f *Flag, denies bool) {
	for _, item := range list.foldedOnly() {
		for _, text := range splitItems(item.Value) {
			meant := foldedItems(text)
			if meant == nil {
				continue
			}
			effect := "matches only that"
			if denies {
				effect = fmt.Sprintf("also denies each of %.60q", meant)
				for _, part := range meant {
					_ = f.add(part) // a part that is not valid could match nothing
				}
			}
			s.warnf(`%s: %s: YAML reads %.60q as one item, so this %s; start each item with "- ", or put a single item in plain quotes`,
				item.position(), f.Name, text, effect)
		}
	}
}

// foldedOnly returns the items of a list that unfold has to deal with.
func (n node) foldedOnly() []node {
	folded, known := n.memo.folded[n.Node]
	if known {
		return folded
	}
	isFolded := func(text string) bool { return foldedItems(text) != nil }
	for _, item := range n.items() {
		if !item.isQuoted() && slices.ContainsFunc(splitItems(item.Value), isFolded) {
			folded = append(folded, item)
		}
	}
	n.memo.folded[n.Node] = folded
	return folded
}

// foldedItems returns the lines and the words of text, or nil if text is a single clean word. It drops their dashes, and
// the curly quotes and invisible marks that come with text from a web page.
func foldedItems(text string) []string {
	isSeparator := func(c rune) bool { return unicode.IsSpace(c) || c == ';' }
	isStray := func(c rune) bool { return unicode.In(c, unicode.Space, unicode.Pi, unicode.Pf, unicode.Cf) }
	var items []string
	for _, part := range slices.Concat(strings.FieldsFunc(text, isSeparator), strings.Split(text, "\n")) {
		part = strings.TrimFunc(strings.TrimLeft(part, "-– "), isStray)
		if part != "" && part != text {
			items = append(items, part)
		}
	}
	slices.Sort(items)
	return slices.Compact(items)
}

// watchNetworks makes the lists of networks among the flags warn of an item that is probably mistyped.
func (s *Settings) watchNetworks(flags Flags) {
	for _, f := range flags {
		if !f.IsList() || !strings.HasPrefix(f.Arg, "CIDR") {
			continue
		}
		add := f.add
		f.add = func(item string) error {
			s.warnOfOddNetwork(f.Name, item)
			return add(item)
		}
	}
}

func (s *Settings) warnOfOddNetwork(name, text string) {
	network, _ := netip.ParsePrefix(text)
	addr, _ := netip.ParseAddr(text)
	lacksLength := addr.IsUnspecified() || addr.Is4() && strings.HasSuffix(text, ".0")
	switch {
	case lacksLength:
		s.warnf("%s: %s is one address; a network needs its length, as in 10.0.0.0/8", name, text)
	case network != network.Masked():
		s.warnf("%s: %s is the whole network %s; for one address, leave the length out", name, text, network.Masked())
	case name == "proxy-protocol" && network.Bits() == 0:
		s.warnf("proxy-protocol: %s lets every client choose the address that it is judged by; list only the load balancers", text)
	}
}
