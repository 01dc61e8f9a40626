package svcbresolve

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// An Origin is a service as its clients name it.
type Origin struct {
	// Scheme is "https" or "http" for HTTPS records. Any other scheme, in lower case, uses SVCB records, and an empty
	// one asks for addresses only.
	Scheme string `json:"scheme"`
	Host   string `json:"host"`
	Port   uint16 `json:"port"`
}

const (
	maxSchemeLength = 62 // with its underscore, a scheme must fit in one DNS label
	schemeChars     = "abcdefghijklmnopqrstuvwxyz0123456789+-"
)

var defaultPorts = map[string]uint16{"https": 443, "http": 80, "dns": 53}

// ParseOrigin returns the origin of a URL. Without a scheme it is https; ws and wss count as http and https (§9.6).
func ParseOrigin(rawURL string) (Origin, error) {
	scheme, authority := hostname.SplitURL(rawURL)
	if scheme == "" {
		return Origin{}, errors.New("the scheme is empty")
	}
	scheme = webSocketToHTTP(strings.ToLower(scheme))
	defaultPort := defaultPorts[scheme]
	if defaultPort == 0 && !strings.Contains(authority, ":") {
		return Origin{}, fmt.Errorf("the URL has no port, and the scheme %.40q has no default", scheme)
	}
	host, port, err := hostname.Split(authority, defaultPort)
	if err != nil {
		return Origin{}, err
	}
	return Origin{Scheme: scheme, Host: host, Port: port}.normalize()
}

func webSocketToHTTP(scheme string) string {
	switch scheme {
	case "ws":
		return "http"
	case "wss":
		return "https"
	}
	return scheme
}

// normalize validates the origin, and returns it with its scheme and host in canonical form and its port filled in.
func (o Origin) normalize() (Origin, error) {
	o.Scheme = webSocketToHTTP(strings.ToLower(o.Scheme))
	if len(o.Scheme) > maxSchemeLength || strings.Trim(o.Scheme, schemeChars) != "" {
		return o, fmt.Errorf("bad scheme %.40q", o.Scheme)
	}
	if o.Port == 0 {
		o.Port = defaultPorts[o.Scheme]
	}
	if o.Port == 0 {
		return o, errors.New("the origin has no port")
	}
	var err error
	o.Host, err = hostname.Normalize(o.Host)
	return o, err
}

// Authority returns the host, and the port unless it is the scheme's default.
func (o Origin) Authority() string {
	if o.Port == defaultPorts[o.Scheme] {
		return hostname.Bracket(o.Host)
	}
	return hostname.Join(o.Host, o.Port)
}

// String returns the origin as a URL.
func (o Origin) String() string {
	if o.Scheme == "" {
		return o.Authority()
	}
	return o.Scheme + "://" + o.Authority()
}

// Secure returns the https form of an http origin (§9.5), and any other origin as it is.
func (o Origin) Secure() Origin {
	if o.Scheme == "http" {
		o.Scheme = "https"
		if o.Port == 80 {
			o.Port = 443
		}
	}
	return o
}

// RecordName returns the name that holds the origin's records (§2.3, §9.1).
func (o Origin) RecordName() string {
	o = o.Secure()
	switch {
	case o.Scheme == "https" && o.Port == 443:
		return o.Host
	case o.Scheme == "dns" && o.Port == 53: // RFC 9461 §3.1
		return "_dns." + o.Host
	}
	return "_" + strconv.Itoa(int(o.Port)) + "._" + o.Scheme + "." + o.Host
}

// isHTTP reports whether the origin uses HTTPS records, and with them the rules of §9.
func (o Origin) isHTTP() bool { return o.Scheme == "https" || o.Scheme == "http" }

// question returns the first question of the origin's resolution.
func (o Origin) question() dnsmsg.Question {
	return dnsmsg.Question{Name: o.RecordName(), Type: o.recordType()}
}

func (o Origin) recordType() uint16 {
	if o.isHTTP() {
		return dns.TypeHTTPS
	}
	return dns.TypeSVCB
}
