package hostname

import "strings"

// CutPrefix takes a name of the form _PORT._SCHEME.HOST apart (RFC 9460 §2.3). Any other name is an https host.
func CutPrefix(name string) (scheme, host string, port uint16) {
	labels := strings.SplitN(name, ".", 3)
	prefixed := len(labels) == 3 && strings.HasPrefix(labels[0], "_") && strings.HasPrefix(labels[1], "_")
	if prefixed {
		if port, err := ParsePort(labels[0][1:]); err == nil {
			return labels[1][1:], labels[2], port
		}
	}
	return "https", name, 443
}
