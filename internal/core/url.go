package core

import (
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// SplitURL takes the URL of a request apart into its origin and its target, without touching the path or the query.
func SplitURL(method, url string) (origin Origin, target string, err error) {
	scheme, rest, _ := strings.Cut(url, "://")
	var defaultPort uint16
	switch strings.ToLower(scheme) {
	case "http", "ws":
		origin.Scheme, defaultPort = "http", httpPort
	case "https", "wss":
		origin.Scheme, defaultPort = "https", httpsPort
	default:
		return origin, "", fault.Unsupported.Errorf("only http and https URLs can be forwarded")
	}

	authority := rest
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		authority, target = rest[:end], rest[end:]
	}
	switch {
	case target == "" && method == http.MethodOptions: // RFC 9112 §3.2.4
		target = "*"
	case !strings.HasPrefix(target, "/"):
		target = "/" + target
	}
	origin.Host, origin.Port, err = hostname.Split(authority, defaultPort)
	origin.Host = strings.Clone(origin.Host) // caches and the history keep it, and must not keep the whole URL
	return origin, target, err
}

// LoggedPath returns a copy of a target's path, cut to a length that the log and the history can afford. The query is
// left out, since it may hold a secret.
func LoggedPath(target string) string {
	const maxPath = 256
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		target = target[:end]
	}
	return strings.Clone(target[:min(len(target), maxPath)])
}
