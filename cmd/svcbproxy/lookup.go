package main

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// lookupFlags are the flags of serve that resolve, check and publish take too.
func lookupFlags(loader *config.Loader) config.Flags {
	return loader.Flags.Only("dns", "dns-discover", "dns-timeout", "records", "records-origin", "ca-file", "config")
}

// timeoutFlag is the --timeout of the commands that connect to origins. It sets *timeout to the default.
func timeoutFlag(timeout *time.Duration) *config.Flag {
	*timeout = check.DefaultTimeout
	return config.Duration(timeout, "timeout", time.Millisecond, "limit for each connection; a fetch gets twice that")
}

// newResolver returns a resolver that, unlike the proxy's, waits for a late HTTPS answer. The caller closes it.
func (a *app) newResolver(settings *config.Settings) (*svcbresolve.Resolver, error) {
	cfg := settings.DNS
	cfg.RecordWait = cfg.Timeout
	resolver, err := svcbresolve.New(cfg)
	if err != nil {
		return nil, usageError{err}
	}
	a.logWarnings(resolver.Warnings())
	return resolver, nil
}

// A lookup is what a command needs to resolve one URL.
type lookup struct {
	settings *config.Settings
	origin   svcbresolve.Origin
	absolute bool // the URL's host has a final dot
	resolver *svcbresolve.Resolver
	target   *routing.Target // nil unless the origin has a route
}

// newLookup loads the settings and parses the URL. The caller closes the lookup's resolver.
func (a *app) newLookup(loader *config.Loader, url string) (lookup, error) {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return lookup{}, err
	}
	origin, err := svcbresolve.ParseOrigin(url)
	if err != nil {
		return lookup{}, usageError{err}
	}
	routes, err := routing.NewTable(settings.Routes)
	if err != nil {
		return lookup{}, usageError{err}
	}
	resolver, err := a.newResolver(settings)
	if err != nil {
		return lookup{}, err
	}
	return lookup{
		settings: settings,
		origin:   origin,
		absolute: hostname.IsAbsoluteInURL(url),
		resolver: resolver,
		target:   routes.Find(origin.Host, origin.Port),
	}, nil
}

// resolve resolves the lookup's origin under a scheme.
func (l lookup) resolve(ctx context.Context, scheme string) (*svcbresolve.Result, error) {
	host := hostname.ForLookup(l.origin.Host, l.absolute)
	return l.resolver.Resolve(ctx, svcbresolve.Origin{Scheme: scheme, Host: host, Port: l.origin.Port})
}
