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
	for i, address := range slices.Concat(c.plainAddresses(), c.ListenTLS, c.ListenTransparent) {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return fmt.Errorf("cannot listen on %q: want HOST:PORT, such as 127.0.0.1:3128", address)
		}
		isTLS := i >= len(c.plainAddresses())
		guarded := len(c.Clients) > 0 || c.Htpasswd != "" || isTLS && c.needsCertificate()
		if offLoopback(address) && !guarded {
			return fmt.Errorf("refusing to be an open proxy: %s is not on loopback, "+
				"so say who may use it, with --clients CIDR or --htpasswd FILE", address)
		}
	}
	return nil
}

func (c *Config) validateTransparent() error {
	for _, address := range c.ListenTransparent {
		switch {
		case c.Htpasswd != "" || c.needsCertificate():
			return errors.New("the clients of --listen-transparent can give neither a password nor a certificate, " +
				"which --htpasswd or --tls-client-ca demands; serve them with a proxy of their own")
		case offLoopback(address) && len(c.Clients) == 0:
			return fmt.Errorf("refusing to be an open proxy: %s is not on loopback, so say who may use it, with --clients CIDR", address)
		}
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
	shortestTime := min(c.HandshakeTimeout, c.ConnectTimeout, c.AttemptDelay, c.IdleTimeout, c.DrainDelay)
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
