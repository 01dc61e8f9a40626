package publish

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Source is an origin-svcb document, and the one RRset that it is allowed to set.
type Source struct {
	dnsmsg.Question
	origin svcbresolve.Origin // whose certificate the endpoints must serve

	// The document is in file, or else at the request target on server.
	file   string
	server svcbresolve.Origin
	target string
}

// OriginSource returns the source of an https origin, which is its own well-known document (§4).
func OriginSource(url string) (Source, error) {
	origin, target, err := splitURL(url)
	_, isAddr := hostname.Addr(origin.Host)
	switch {
	case isAddr:
		return Source{}, fmt.Errorf("%s: an IP address has no records", origin)
	case err != nil:
		return Source{}, err
	case target != "/" && target != check.WellKnownPath:
		return Source{}, fmt.Errorf("%s: give the origin without a path, or use --source for a document elsewhere", origin)
	}
	return Source{
		Question: dnsmsg.Question{Name: origin.RecordName(), Type: dns.TypeHTTPS},
		origin:   origin,
		server:   origin,
		target:   check.WellKnownPath,
	}, nil
}

// NamedSource reads "OWNER TYPE URL" or "OWNER TYPE FILE" (§6.1).
func NamedSource(text string) (Source, error) {
	words := strings.Fields(text)
	if len(words) < 3 {
		return Source{}, errors.New(`want "OWNER HTTPS|SVCB URL|FILE"`)
	}
	owner, err := hostname.Normalize(words[0])
	if err != nil {
		return Source{}, err
	}
	rrType := dns.StringToType[strings.ToUpper(words[1])]
	isServiceType := rrType == dns.TypeHTTPS || rrType == dns.TypeSVCB
	if !isServiceType || !hostname.IsName(owner) {
		return Source{}, errors.New("want a name, and then the type HTTPS or SVCB")
	}
	s := Source{Question: dnsmsg.Question{Name: owner, Type: rrType}, origin: originOf(owner)}
	location := strings.Join(words[2:], " ")
	if !strings.Contains(location, "://") {
		s.file = location
		return s, nil
	}
	s.server, s.target, err = splitURL(location)
	return s, err
}

// host returns the name whose addresses a new record could take away: the owner without its service labels, which need
// not be a port and a scheme (RFC 9460 §2.3).
func (s Source) host() string {
	host := s.Name
	for strings.HasPrefix(host, "_") && parentOf(host) != "" {
		host = parentOf(host)
	}
	return host
}

// originOf returns the origin whose records have this owner name.
func originOf(owner string) svcbresolve.Origin {
	scheme, host, port := svcb.OriginOf(owner)
	return svcbresolve.Origin{Scheme: scheme, Host: host, Port: port}
}

// splitURL returns the origin and the request target of an https URL, whose scheme may be left out.
func splitURL(url string) (origin svcbresolve.Origin, target string, err error) {
	origin, err = svcbresolve.ParseOrigin(url)
	if err != nil {
		return origin, "", err
	}
	_, rest, hasScheme := strings.Cut(url, "://")
	if !hasScheme {
		rest = url
	}
	_, path, _ := strings.Cut(rest, "/")
	target = "/" + path
	if origin.Scheme != "https" || !message.ValidTarget(target) {
		return origin, "", fmt.Errorf("%s: want an https URL, since only a verified server may speak for its records", origin)
	}
	return origin, target, nil
}

var documentFile = textfile.Kind{Name: "an origin-svcb document", MaxSize: originsvcb.MaxSize}

// load reads or fetches the document.
func (s Source) load(ctx context.Context, prober *check.Prober) (originsvcb.Document, error) {
	if s.file == "" {
		return prober.Fetch(ctx, s.server, s.target)
	}
	raw, err := documentFile.ReadBytes(s.file)
	if err != nil {
		return originsvcb.Document{}, err
	}
	return originsvcb.Parse(raw)
}
