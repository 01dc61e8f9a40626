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

var defaultPorts = map[string]uint16{"https": 443, "http": 80, "dns": 53}

// ParseOrigin returns the origin of a URL. Without a scheme it is https; ws and wss count as http and https (§9.6).
func ParseOrigin(rawURL string) (Origin, error) {
	scheme, rest, ok := strings.Cut(strings.TrimSpace(rawURL), "://")
	if !ok || strings.ContainsAny(scheme, "/?#") {
		scheme, rest = "https", strings.TrimSpace(rawURL)
	}
	if scheme == "" {
		return Origin{}, errors.New("the scheme is empty")
	}
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		rest = rest[:end]
	}
	o := Origin{Scheme: webScheme(strings.ToLower(scheme))}
	var err error
	if defaultPorts[o.Scheme] == 0 && !strings.Contains(rest, ":") {
		return Origin{}, fmt.Errorf("the URL has no port, and the scheme %.40q has no default", o.Scheme)
	}
	if o.Host, o.Port, err = hostname.Split(rest, defaultPorts[o.Scheme]); err != nil {
		return Origin{}, err
	}
	return o.normal()
}

func webScheme(scheme string) string {
	switch scheme {
	case "ws":
		return "http"
	case "wss":
		return "https"
	}
	return scheme
}

func (o Origin) normal() (Origin, error) {
	o.Scheme = webScheme(strings.ToLower(o.Scheme))
	if len(o.Scheme) > 62 || strings.Trim(o.Scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-") != "" {
		return o, fmt.Errorf("bad scheme %.40q", o.Scheme)
	}
	if o.Port == 0 {
		if o.Port = defaultPorts[o.Scheme]; o.Port == 0 {
			return o, errors.New("the origin has no port")
		}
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
		if o.Scheme = "https"; o.Port == 80 {
			o.Port = 443
		}
	}
	return o
}

// RecordName returns the name that holds the origin's records (§2.3, §9.1).
func (o Origin) RecordName() string {
	switch o = o.Secure(); {
	case o.Scheme == "https" && o.Port == 443:
		return o.Host
	case o.Scheme == "dns" && o.Port == 53: // RFC 9461 §3.1
		return "_dns." + o.Host
	}
	return "_" + strconv.Itoa(int(o.Port)) + "._" + o.Scheme + "." + o.Host
}

func (o Origin) isWeb() bool { return o.Scheme == "https" || o.Scheme == "http" }

// question returns the first question of the origin's resolution.
func (o Origin) question() dnsmsg.Question {
	if o.isWeb() {
		return dnsmsg.Question{Name: o.RecordName(), Type: dns.TypeHTTPS}
	}
	return dnsmsg.Question{Name: o.RecordName(), Type: dns.TypeSVCB}
}
