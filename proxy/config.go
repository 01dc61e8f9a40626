package proxy

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Config is a Server's settings. The zero Config is a proxy on 127.0.0.1:3128 with no admin port and no log. Fields are
// named after the flags in docs/configuration.md, which describes each.
type Config struct {
	// Where it listens. These, with Admin and History, cannot change in a reload.
	Listen    []string
	ListenTLS []string
	HTTP3     bool // also on the UDP ports of ListenTLS

	TLSCert, TLSKey string
	TLSClientCA     string
	TLSClientAuth   string // "require" or "optional"
	ProxyProtocol   []netip.Prefix

	// Who may use it.
	Clients           []netip.Prefix
	Htpasswd          string
	ClientConnections int
	ClientRate        int

	// How it finds destinations. The Server sets the hooks and the roots in DNS.
	DNS     svcbresolve.Config
	RootCAs *x509.CertPool // for origins, DNS servers and parents; nil means the system's
	Upgrade string         // "auto", "redirect", "originate" or "off"
	NoSVCB  []string
	Schemes map[uint16]string // tunnels to these ports use SVCB records of the scheme

	// What it may reach.
	Rules             []policy.Rule
	Unmatched         policy.Action
	Private           string // "auto", "allow" or "deny"
	AllowNet, DenyNet []netip.Prefix

	// The way out.
	Parent       string
	ParentBypass []string
	Source       []netip.Addr
	IPFamily     string // "auto", "prefer-ipv4", "ipv4" or "ipv6"

	Intercept   []string
	InterceptCA string
	PACBypass   []string
	DoH         bool

	Admin      string // an address; empty or "off" for none
	AdminToken string
	Pprof      bool
	History    int       // closed connections kept for the page; zero keeps none
	AccessLog  string    // a file, "-" for Stdout, or "off"
	Stdout     io.Writer // nil means os.Stdout

	MaxConnections   int
	MaxHead          int
	HandshakeTimeout time.Duration
	ConnectTimeout   time.Duration
	AttemptDelay     time.Duration
	IdleTimeout      time.Duration
	DrainDelay       time.Duration
}

const (
	auto = "auto"
	off  = "off"

	upgradeRedirect  = "redirect"
	upgradeOriginate = "originate"
	parentDirect     = "direct"
)

// WithDefaults returns c with each zero field that has a default set to it.
func (c Config) WithDefaults() Config {
	if len(c.Listen)+len(c.ListenTLS) == 0 {
		c.Listen = []string{"127.0.0.1:3128"}
	}
	c.TLSClientAuth = cmp.Or(c.TLSClientAuth, "require")
	c.Upgrade, c.Private, c.IPFamily = cmp.Or(c.Upgrade, auto), cmp.Or(c.Private, auto), cmp.Or(c.IPFamily, auto)
	c.Admin, c.AccessLog = cmp.Or(c.Admin, off), cmp.Or(c.AccessLog, off)
	c.Stdout = cmp.Or[io.Writer](c.Stdout, os.Stdout)
	c.MaxConnections = cmp.Or(c.MaxConnections, 20000)
	c.MaxHead = cmp.Or(c.MaxHead, 64<<10)
	c.HandshakeTimeout = cmp.Or(c.HandshakeTimeout, 10*time.Second)
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, dial.DefaultTimeout)
	c.AttemptDelay = cmp.Or(c.AttemptDelay, dial.DefaultAttemptDelay)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 15*time.Minute)
	c.DNS.Timeout = cmp.Or(c.DNS.Timeout, svcbresolve.DefaultTimeout)
	c.DNS.RecordWait = cmp.Or(c.DNS.RecordWait, svcbresolve.DefaultRecordWait)
	c.DNS.CacheBytes = cmp.Or(c.DNS.CacheBytes, svcbresolve.DefaultCacheBytes)
	return c
}

// Policy returns the policy that a Server with this configuration applies.
func (c Config) Policy() *policy.Policy {
	c = c.WithDefaults()
	local := !slices.ContainsFunc(slices.Concat(c.Listen, c.ListenTLS), offLoopback) && len(c.ProxyProtocol) == 0 // which brings others' clients
	return &policy.Policy{
		Rules: c.Rules, Unmatched: c.Unmatched,
		Guard: policy.Guard{AllowPrivate: c.Private == "allow" || c.Private == auto && local, Allow: c.AllowNet, Deny: c.DenyNet},
	}
}

func offLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	addr, err := netip.ParseAddr(host)
	return host != "localhost" && (err != nil || !addr.IsLoopback())
}

// A ConfigError says that a Config, or a file that it names, is wrong, as opposed to a failure to carry it out.
type ConfigError struct{ Err error }

func (e *ConfigError) Error() string { return e.Err.Error() }
func (e *ConfigError) Unwrap() error { return e.Err }

// Check reports what would keep a Server from starting with this configuration, short of a busy port. It changes no
// file and sends no packet.
func (c Config) Check() error {
	c.DNS.Discover = false
	e, err := newEngine(c.WithDefaults(), engineHooks{dryRun: true})
	if err != nil {
		return err
	}
	e.close()
	if err := accesslog.Check(e.cfg.AccessLog); err != nil {
		return &ConfigError{err}
	}
	return nil
}

func (c *Config) validate() error {
	errs := []error{
		oneOf("upgrade", c.Upgrade, auto, upgradeRedirect, upgradeOriginate, off),
		oneOf("private", c.Private, auto, "allow", "deny"),
		oneOf("ip-family", c.IPFamily, auto, "prefer-ipv4", "ipv4", "ipv6"),
		oneOf("tls-client-auth", c.TLSClientAuth, "require", "optional"),
		oneOf("unmatched", string(cmp.Or(c.Unmatched, policy.Allow)), "allow", "deny", "report"),
		c.validateListeners(),
	}
	for _, rule := range c.Rules {
		errs = append(errs,
			oneOf("the action of rule "+rule.Name, string(rule.Action), "allow", "deny", "report"),
			oneOf("the upgrade of rule "+rule.Name, cmp.Or(rule.Upgrade, auto), auto, upgradeRedirect, upgradeOriginate, off))
	}
	if min(c.HandshakeTimeout, c.ConnectTimeout, c.AttemptDelay, c.IdleTimeout, c.DrainDelay) < 0 ||
		min(c.MaxConnections, c.MaxHead, c.History, c.ClientConnections, c.ClientRate) < 0 {
		errs = append(errs, errors.New("a limit or a time cannot be negative"))
	}
	if len(c.Source) > 2 || len(c.Source) == 2 && c.Source[0].Is4() == c.Source[1].Is4() {
		errs = append(errs, errors.New("source takes one address for each family"))
	}
	return cmp.Or(errs...)
}

func oneOf(name, value string, choices ...string) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s is %q; want one of %s", name, value, strings.Join(choices, ", "))
}

func (c *Config) needsCertificate() bool { return c.TLSClientCA != "" && c.TLSClientAuth == "require" }

func (c *Config) validateListeners() error {
	for i, address := range slices.Concat(c.Listen, c.ListenTLS) {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return fmt.Errorf("cannot listen on %q: want HOST:PORT, such as 127.0.0.1:3128", address)
		}
		guarded := len(c.Clients) > 0 || c.Htpasswd != "" || i >= len(c.Listen) && c.needsCertificate()
		if offLoopback(address) && !guarded {
			return fmt.Errorf("refusing to be an open proxy: %s is not on loopback, so say who may use it, with --clients CIDR or --htpasswd FILE", address)
		}
	}
	switch secure := len(c.ListenTLS) > 0; {
	case secure && (c.TLSCert == "" || c.TLSKey == ""):
		return errors.New("--listen-tls needs --tls-cert and --tls-key")
	case !secure && (c.HTTP3 || c.DoH || c.TLSCert+c.TLSKey+c.TLSClientCA != ""):
		return errors.New("--http3, --doh and the --tls flags need --listen-tls")
	}
	return nil
}

// checkReload reports a change that only a restart can make.
func (c *Config) checkReload(old *Config) error {
	for key, same := range map[string]bool{
		"listen": slices.Equal(c.Listen, old.Listen), "listen-tls": slices.Equal(c.ListenTLS, old.ListenTLS),
		"http3": c.HTTP3 == old.HTTP3, "admin": c.Admin == old.Admin, "history": c.History == old.History,
	} {
		if !same {
			return &ConfigError{fmt.Errorf("%s changes only with a restart", key)}
		}
	}
	return nil
}
