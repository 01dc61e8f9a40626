package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/policy"
)

var (
	upgradeModes = []string{core.UpgradeAuto, core.UpgradeRedirect, core.UpgradeOriginate, core.UpgradeOff}
	actions      = []string{string(policy.Allow), string(policy.Deny), string(policy.Report)}
)

// A ConfigError says that a Config, or a file that it names, is wrong, as opposed to a failure to carry it out.
type ConfigError struct{ Err error }

func (e *ConfigError) Error() string { return e.Err.Error() }
func (e *ConfigError) Unwrap() error { return e.Err }

// validate returns the first fault that shows without reading a file.
func (c *Config) validate() error {
	return cmp.Or(
		oneOf("upgrade", c.Upgrade, upgradeModes...),
		oneOf("private", c.Private, auto, "allow", "deny"),
		oneOf("ip-family", c.IPFamily, auto, "prefer-ipv4", "ipv4", "ipv6"),
		oneOf("tls-client-auth", c.TLSClientAuth, "require", "optional"),
		oneOf("unmatched", string(cmp.Or(c.Unmatched, policy.Allow)), actions...),
		sock.CheckAdoptable(c.Listeners),
		c.validateTransparent(),
		c.validateListeners(),
		c.validateTLS(),
		c.validateRules(),
		c.validateLimits(),
		c.validateSources(),
	)
}

func oneOf(name, value string, choices ...string) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s is %q; want one of %s", name, value, strings.Join(choices, ", "))
}

func (c *Config) validateListeners() error {
	const remedy = "--clients CIDR or --htpasswd FILE"
	guarded := len(c.Clients) > 0 || c.Htpasswd != ""
	return cmp.Or(
		validateAddresses(c.plainAddresses(), guarded, remedy),
		validateAddresses(c.ListenTLS, guarded || c.needsCertificate(), remedy),
		validateAddresses(c.ListenTransparent, len(c.Clients)+len(c.TransparentClients) > 0, "--clients CIDR"),
	)
}

// validateAddresses lets listeners off loopback only if they are guarded. remedy names the flags that would do that.
func validateAddresses(addresses []string, guarded bool, remedy string) error {
	for _, address := range addresses {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return fmt.Errorf("cannot listen on %q: want HOST:PORT, such as 127.0.0.1:3128", address)
		}
		if offLoopback(address) && !guarded {
			return fmt.Errorf("refusing to be an open proxy: %s is not on loopback, so say who may use it, with %s", address, remedy)
		}
	}
	return nil
}

// validateTransparent keeps a transparent listener from being a way around the login that nobody has asked for.
func (c *Config) validateTransparent() error {
	listens := len(c.ListenTransparent) > 0
	exempts := len(c.TransparentClients) > 0
	needsLogin := c.Htpasswd != "" || c.needsCertificate()
	switch {
	case exempts && !listens:
		return errors.New("--transparent-clients needs --listen-transparent")
	case listens && needsLogin && !exempts:
		return errors.New("the clients of --listen-transparent can give neither a password nor a certificate, " +
			"which --htpasswd or --tls-client-ca demands; say who may do without, with --transparent-clients CIDR")
	}
	return nil
}

func (c *Config) validateTLS() error {
	listensTLS := len(c.ListenTLS) > 0
	hasKeyPair := c.TLSCert != "" && c.TLSKey != ""
	usesTLS := c.HTTP3 || c.DoH || c.TLSCert != "" || c.TLSKey != "" || c.TLSClientCA != ""
	switch {
	case listensTLS && !hasKeyPair:
		return errors.New("--listen-tls needs --tls-cert and --tls-key")
	case usesTLS && !listensTLS:
		return errors.New("--http3, --doh and the --tls flags need --listen-tls")
	}
	return nil
}

func (c *Config) validateRules() error {
	for _, rule := range c.Rules {
		if err := oneOf("the action of rule "+rule.Name, string(rule.Action), actions...); err != nil {
			return err
		}
		if err := oneOf("the upgrade of rule "+rule.Name, cmp.Or(rule.Upgrade, core.UpgradeAuto), upgradeModes...); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) validateLimits() error {
	shortestTime := min(c.HandshakeTimeout, c.ConnectTimeout, c.AttemptDelay, c.IdleTimeout, c.MaxLifetime, c.DrainDelay)
	lowestLimit := min(c.MaxConnections, c.MaxHead, c.History, c.ClientConnections, c.ClientRate)
	if shortestTime < 0 || lowestLimit < 0 {
		return errors.New("a limit or a time cannot be negative")
	}
	return nil
}

func (c *Config) validateSources() error {
	sameFamily := len(c.Source) == 2 && c.Source[0].Is4() == c.Source[1].Is4()
	if len(c.Source) > 2 || sameFamily {
		return errors.New("source takes one address for each family")
	}
	return nil
}
