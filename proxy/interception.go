package proxy

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

const (
	httpPort  = 80
	httpsPort = 443
)

// needsCA reports whether the proxy ends TLS for any host.
func (c *Config) needsCA() bool { return len(c.Intercept)+len(c.Routes) > 0 }

func (c *Config) loadInterception(dryRun bool) (core.Interception, error) {
	hosts, hostsErr := hostname.NewSet(c.Intercept...)
	http1Only, http1Err := hostname.NewSet(c.InterceptHTTP1...)
	interception := core.Interception{Hosts: hosts, HTTP1Only: http1Only}
	err := cmp.Or(hostsErr, http1Err)
	switch {
	case err != nil:
		return interception, err
	case !c.needsCA() && !http1Only.Empty():
		return interception, errors.New("--intercept-http1 chooses among the hosts of --intercept and --route, and there are none")
	case !c.needsCA():
		return interception, nil
	case dryRun:
		err = intercept.Check(c.InterceptCA)
	default:
		interception.Issuer, err = intercept.Open(c.InterceptCA)
	}
	if err != nil {
		return interception, fmt.Errorf("the interception CA: %w", err)
	}
	return interception, c.checkCACoversRoutes()
}

// checkCACoversRoutes refuses a route for none of whose hosts a limited CA can sign.
func (c *Config) checkCACoversRoutes() error {
	for _, text := range c.Routes {
		route, _ := routing.Parse(text) // it has been checked
		if route.Name.Port == httpPort {
			continue // which needs no certificate
		}
		if err := intercept.CheckCovers(c.InterceptCA, route.Name.String()); err != nil {
			return err
		}
	}
	return nil
}
