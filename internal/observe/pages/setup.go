package pages

import (
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Setup is what a page must know of the proxy's configuration for its advice to work.
type Setup struct {
	DNS         svcbresolve.Config
	OwnRoots    bool // there are roots beside the system's
	HasParent   bool // for any request
	IPFamily    string
	Rules       []policy.Rule
	Routes      []string
	Limits      access.Limits
	IdleTimeout time.Duration

	Admin         func() netip.AddrPort // zero if there is no admin port; asked late, since it opens after the Setup is made
	HasAdminToken bool
}

// linkTo returns the URL of an entry on the live page, if a browser on this machine could use it. An id of zero means that
// no history is kept.
//
// A browser sends all but loopback through the proxy, which never connects to its own ports. So only loopback will do.
func (s *Setup) linkTo(id uint64) string {
	admin := s.Admin()
	if admin.Addr().IsUnspecified() && s.HasAdminToken { // without one, such a port shows no data
		admin = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), admin.Port())
	}
	if id == 0 || !admin.Addr().IsLoopback() {
		return ""
	}
	return fmt.Sprintf("http://%s/#connection=%d", admin, id)
}

// lookupFlags returns the arguments that make resolve and check see the DNS that the proxy sees. It reports false if they
// would give a secret away: a site's own scripts can read its error page.
func (s *Setup) lookupFlags() (args []string, ok bool) {
	if slices.ContainsFunc(s.DNS.Servers, hasPrivatePath) {
		return nil, false
	}
	for _, server := range s.DNS.Servers {
		args = append(args, "--dns", shell.Quote(server))
	}
	if s.DNS.Discover {
		args = append(args, "--dns-discover")
	}
	if s.DNS.RecordsFile != "" {
		path, err := filepath.Abs(s.DNS.RecordsFile)
		if err != nil {
			return nil, false
		}
		args = append(args, "--records", quotePath(path))
	}
	if s.DNS.RecordsOrigin != "" {
		args = append(args, "--records-origin", shell.Quote(s.DNS.RecordsOrigin))
	}
	return args, true
}

// hasPrivatePath reports whether a DNS server's URL has more than the usual path. Providers put the account's key there.
func hasPrivatePath(server string) bool {
	_, rest, isURL := strings.Cut(server, "://")
	if !isURL {
		return false
	}
	u, err := url.Parse("//" + rest)
	return err != nil || u.RawQuery != "" || !slices.Contains([]string{"", "/", "/dns-query"}, u.Path)
}

// dnsIsOff reports whether no name at all is sent to DNS.
func (s *Setup) dnsIsOff() bool { return slices.Equal(s.DNS.Servers, []string{"off"}) }

// refusesCleartext reports whether the rule of this name denies plain http.
func (s *Setup) refusesCleartext(rule string) bool {
	return slices.ContainsFunc(s.Rules, func(r policy.Rule) bool { return r.Name == rule && r.RefuseCleartext })
}

// routeFor returns the route that a request has taken, as the operator wrote it.
func (s *Setup) routeFor(origin svcbresolve.Origin) (route routing.Route, found bool) {
	table, _ := routing.NewTable(s.Routes) // they have been checked
	target := table.Find(origin.Host, origin.Port)
	if target == nil {
		return route, false
	}
	for _, text := range s.Routes {
		route, _ = routing.Parse(text)
		var names hostname.Set
		names.Insert(route.Name)
		if names.Match(origin.Host, origin.Port) && route.Target.URL() == target.URL() {
			return route, true
		}
	}
	return route, false
}
