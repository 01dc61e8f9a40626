package proxy

import (
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/policy"
)

// errorPages returns what the advice on error pages depends on.
func (c *Config) errorPages(limits access.Limits, adminAddr func() netip.AddrPort) *pages.Setup {
	isParent := func(url string) bool { return url != "" && url != parent.Direct }
	ruleHasParent := slices.ContainsFunc(c.Rules, func(r policy.Rule) bool { return isParent(r.Parent) })
	return &pages.Setup{
		DNS:           c.DNS,
		OwnRoots:      c.RootCAs != nil,
		HasParent:     isParent(c.Parent) || slices.ContainsFunc(c.Parents, isParent) || ruleHasParent,
		IPFamily:      c.IPFamily,
		Rules:         c.Rules,
		Routes:        c.Routes,
		Limits:        limits,
		IdleTimeout:   c.IdleTimeout,
		Admin:         adminAddr,
		HasAdminToken: c.AdminToken != "",
	}
}
