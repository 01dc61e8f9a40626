package dnsclient

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// The schemes of a spec. The first two are keywords, which take no address.
const (
	schemeSystem = "system"
	schemeOff    = "off"
	schemeUDP    = "udp"
	schemeTCP    = "tcp"
	schemeTLS    = "tls"
	schemeHTTPS  = "https"
	schemeQUIC   = "quic"
)

var defaultPorts = map[string]uint16{schemeUDP: 53, schemeTCP: 53, schemeTLS: 853, schemeHTTPS: 443, schemeQUIC: 853}

// A spec describes one DNS server. It is parsed from [DOMAIN=]URL[#ADDR,...].
type spec struct {
	domain string // empty for every name
	scheme string
	host   string
	port   uint16
	path   string       // with its query, for DoH
	addrs  []netip.Addr // the addresses of host, if known

	// designatedBy is set for a discovered server: the IP address of the plain server that designated it. The
	// certificate must be valid for that address too.
	designatedBy string
	// rank is the server's place in its list, from zero. A discovered server has that of the plain one.
	rank int
}

// CheckSpec reports what is wrong with the description of a server.
func CheckSpec(text string) error {
	_, err := parseSpec(text)
	return err
}

func parseSpec(text string) (s spec, err error) {
	domain, rest, found := strings.Cut(text, "=")
	hasDomain := found && !strings.Contains(domain, "/") // otherwise the "=" is part of a URL
	if hasDomain {
		domain, _ = hostname.CutScope(domain) // a server is always for the domain and all below it
		s.domain, err = hostname.Normalize(domain)
		if err != nil {
			return s, err
		}
		text = rest
	}
	keyword := strings.ToLower(text)
	if keyword == schemeSystem || keyword == schemeOff {
		s.scheme = keyword
		return s, nil
	}
	text = respell(text)
	if addr, err := netip.ParseAddr(text); err == nil {
		s.scheme, s.host, s.port = schemeUDP, addr.String(), defaultPorts[schemeUDP]
		return s, nil
	}
	if !strings.Contains(text, "://") {
		text = "udp://" + text
	}
	err = s.setURL(text)
	return s, err
}

// foreignSpec matches [tls://]ADDR[#PORT or @PORT][#NAME], and captures the four parts.
var foreignSpec = regexp.MustCompile(`^(tls://)?([^#@/]+)(?:[#@](\d+))?(?:#([\w.-]+))?$`)

// respell turns other programs' spellings of a server into ours: IP#PORT of Pi-hole and dnsmasq, IP@PORT of Unbound,
// and IP#NAME, which is DNS over TLS in systemd-resolved and Unbound. It returns any other text as it is.
func respell(text string) string {
	match := foreignSpec.FindStringSubmatch(text)
	if match == nil {
		return text
	}
	scheme, address, port, name := match[1], match[2], match[3], match[4]
	withPort, err := netip.ParseAddrPort(address)
	if err == nil && port == "" {
		address, port = withPort.Addr().String(), strconv.Itoa(int(withPort.Port()))
	}
	addr, err := netip.ParseAddr(strings.Trim(address, "[]"))
	switch {
	case err != nil:
		return text
	case hostname.IsName(strings.TrimSuffix(strings.ToLower(name), ".")):
		return "tls://" + net.JoinHostPort(name, cmp.Or(port, "853")) + "#" + addr.String()
	case name == "" && port != "" && addr.Zone() == "":
		return scheme + net.JoinHostPort(addr.String(), port)
	}
	return text
}

func (s *spec) setURL(text string) error {
	// DoH servers publish a URI template that ends in {?dns}. Queries go by POST, which does not use it.
	u, err := url.Parse(strings.Replace(text, "{?dns}", "", 1))
	if err != nil || defaultPorts[u.Scheme] == 0 || u.User != nil {
		return errors.New("a DNS server is IP[:port], or a tcp://, tls://, https:// or quic:// URL without a user name")
	}
	s.scheme = u.Scheme
	if s.host, s.port, err = hostname.Split(u.Host, defaultPorts[u.Scheme]); err != nil {
		return err
	}
	_, isAddr := hostname.Addr(s.host)
	if !isAddr && !s.encrypted() {
		return fmt.Errorf("a plain DNS server is given by its IP address, not as %q", s.host)
	}
	u.Path = cmp.Or(u.Path, "/dns-query")
	s.path = u.RequestURI()
	for field := range strings.FieldsFuncSeq(u.Fragment, func(c rune) bool { return c == ',' }) {
		addr, err := netip.ParseAddr(strings.Trim(field, "[]"))
		if err != nil {
			return fmt.Errorf("after # come the server's IP addresses, not %q", field)
		}
		s.addrs = append(s.addrs, addr)
	}
	return nil
}

func (s spec) encrypted() bool {
	return s.scheme == schemeTLS || s.scheme == schemeHTTPS || s.scheme == schemeQUIC
}

func (s spec) authority() string { return hostname.Join(s.host, s.port) }

// String leaves a DoH path out, since it often holds an account's token.
func (s spec) String() string {
	if s.scheme == schemeUDP {
		return s.authority()
	}
	return s.scheme + "://" + s.authority()
}
