package publish

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Source is a document, and the one record set that it may speak for.
type Source struct {
	dnsmsg.Question
	origin svcbresolve.Origin // whose certificate the endpoints must serve

	file   string
	server svcbresolve.Origin
	target string
}

// OriginSource returns the source of an https origin, which is its own well-known document (§4).
func OriginSource(url string) (Source, error) {
	origin, target, err := splitURL(url)
	if err == nil && target != "/" && target != check.WellKnownPath {
		err = fmt.Errorf("%s: give the origin without a path, or use --source for a document elsewhere", origin)
	}
	if _, isAddr := hostname.Addr(origin.Host); isAddr {
		err = fmt.Errorf("%s: an IP address has no records", origin)
	}
	return Source{Question: dnsmsg.Question{Name: origin.RecordName(), Type: dns.TypeHTTPS}, origin: origin, server: origin, target: check.WellKnownPath}, err
}

// NamedSource reads "OWNER TYPE URL" or "OWNER TYPE FILE" (§6.1).
func NamedSource(text string) (s Source, err error) {
	words := strings.Fields(text)
	if len(words) < 3 {
		return s, errors.New(`want "OWNER HTTPS|SVCB URL|FILE"`)
	}
	if s.Name, err = hostname.Normalize(words[0]); err != nil {
		return s, err
	}
	if s.Type = dns.StringToType[strings.ToUpper(words[1])]; s.Type != dns.TypeHTTPS && s.Type != dns.TypeSVCB || !hostname.IsName(s.Name) {
		return s, errors.New("want a name, and then the type HTTPS or SVCB")
	}
	s.origin.Scheme, s.origin.Host, s.origin.Port = hostname.CutPrefix(s.Name)
	if host, ok := strings.CutPrefix(s.Name, "_dns."); ok {
		s.origin = svcbresolve.Origin{Scheme: "dns", Host: host, Port: 853}
	}
	location := strings.Join(words[2:], " ")
	if !strings.Contains(location, "://") {
		s.file = location
		return s, nil
	}
	s.server, s.target, err = splitURL(location)
	return s, err
}

func splitURL(url string) (origin svcbresolve.Origin, target string, err error) {
	if origin, err = svcbresolve.ParseOrigin(url); err != nil {
		return origin, "", err
	}
	_, rest, hasScheme := strings.Cut(url, "://")
	if !hasScheme {
		rest = url
	}
	_, path, _ := strings.Cut(rest, "/")
	if origin.Scheme != "https" || !h1.ValidTarget("/"+path) {
		return origin, "", fmt.Errorf("%s: want an https URL, since only a verified server may speak for its records", origin)
	}
	return origin, "/" + path, nil
}

func (s Source) load(ctx context.Context, prober *check.Prober) (originsvcb.Document, error) {
	if s.file == "" {
		return prober.Fetch(ctx, s.server, s.target)
	}
	file, err := os.Open(s.file)
	if err != nil {
		return originsvcb.Document{}, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, originsvcb.MaxSize+1))
	if err != nil {
		return originsvcb.Document{}, err
	}
	if len(raw) > originsvcb.MaxSize {
		return originsvcb.Document{}, fmt.Errorf("%s is larger than %d bytes", s.file, originsvcb.MaxSize)
	}
	return originsvcb.Parse(raw)
}
