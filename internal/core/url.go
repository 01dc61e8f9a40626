package core

import (
	"errors"
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A URL is the target of a request in absolute form.
type URL struct {
	Origin    Origin
	Authority string // as it was spelled, without any login
	Target    string // in origin form
}

// SplitURL takes the URL of a request apart, without touching the path or the query. A login in it is dropped: clients
// that send one to a proxy send it to no origin (RFC 9110 §4.2.4).
func SplitURL(method, text string) (url URL, err error) {
	scheme, rest, _ := strings.Cut(text, "://")
	var defaultPort uint16
	switch strings.ToLower(scheme) {
	case "http", "ws":
		url.Origin.Scheme, defaultPort = "http", httpPort
	case "https", "wss":
		url.Origin.Scheme, defaultPort = "https", httpsPort
	default:
		return url, fault.Unsupported.Errorf("only http and https URLs can be forwarded")
	}

	url.Authority = rest
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		url.Authority, url.Target = rest[:end], rest[end:]
	}
	if strings.Contains(url.Authority, `\@`) { // browsers end the host there. A login such as DOMAIN\ann has no such pair
		return url, errors.New("the URL has a backslash before its path")
	}
	url.Authority = url.Authority[strings.LastIndexByte(url.Authority, '@')+1:]
	host, port, err := hostname.Split(url.Authority, defaultPort)
	if err != nil && strings.Contains(url.Target, "@") { // what was taken for the host may be the start of a login
		return url, errors.New("bad host in the URL: any / ? or # in a login must be percent-encoded")
	}
	url.Origin.Host = strings.Clone(host) // caches and the history keep it, and must not keep the whole head
	url.Origin.Port = port

	switch {
	case url.Target == "" && method == http.MethodOptions: // RFC 9112 §3.2.4
		url.Target = "*"
	case !strings.HasPrefix(url.Target, "/"):
		url.Target = "/" + url.Target
	}
	return url, err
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

// LoggedMethod returns a method as a string that keeps no head alive.
func LoggedMethod(method string) string {
	const maxMethod = 32
	switch method {
	case http.MethodGet:
		return http.MethodGet
	case http.MethodPost:
		return http.MethodPost
	}
	return strings.Clone(method[:min(len(method), maxMethod)])
}
