package proxy

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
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

	ListenTransparent []string // for connections that a firewall or DNS sends here

	// Listeners are open TCP listeners, which are served and guarded as the addresses in Listen are. Once Start has
	// succeeded they are the Server's to close. A reload must give the same ones.
	Listeners []net.Listener

	NoFastPath bool // use package net's sockets, as on systems other than Linux; it cannot change in a reload either

	TLSCert, TLSKey string
	TLSClientCA     string
	TLSClientAuth   string // "require" or "optional"
	ProxyProtocol   []netip.Prefix

	// Who may use it.
	Clients            []netip.Prefix
	TransparentClients []netip.Prefix
	Htpasswd           string
	ClientConnections  int
	ClientRate         int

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
	RecheckTunnels    bool // a reload ends the tunnels, flows and requests that it would refuse

	// The way out.
	Parent       string
	Parents      []string // in place of Parent: URLs or "direct", to fail over between in this order
	ParentBypass []string
	Source       []netip.Addr
	IPFamily     string // "auto", "prefer-ipv4", "ipv4" or "ipv6"

	Routes         []string // each NAME=TARGET
	Intercept      []string
	InterceptCA    string
	InterceptHTTP1 []string // intercepted hosts whose clients are offered only HTTP/1.1
	PACBypass      []string
	DoH            bool

	Admin      string // an address; empty or "off" for none
	AdminToken string
	Pprof      bool
	History    int       // closed connections kept for the page; zero keeps none
	AccessLog  string    // a file, "-" for Stdout, "stderr", or "off"
	Stdout     io.Writer // nil means os.Stdout

	LogFormat     string // "auto", "json", "text", "squid" or "combined"
	LogTunnelOpen bool

	MaxConnections   int
	MaxHead          int
	HandshakeTimeout time.Duration
	ConnectTimeout   time.Duration
	AttemptDelay     time.Duration
	IdleTimeout      time.Duration
	MaxLifetime      time.Duration
	DrainDelay       time.Duration

	// OnWarning, if not nil, is told of what is valid but looks like an accident, such as a record that was dropped from
	// a file. Start, Reload and Check call it before they return, and give the same warnings.
	OnWarning func(warning string)
	// OnDenial, if not nil, is told of each denied or reported request as it ends. It must not block. A reload keeps the first.
	OnDenial func(policy.Denial)

	// A Server always follows edits of DNS.RecordsFile. Watch, if not nil, extends that to Files and to every file that is
	// named here: after an edit, the Server calls it for the next configuration, as Reload calls load.
	Watch func() (Config, error)
	// Files are those that the Config was made from, each as os.Stat gave it before it was read, or nil if it was missing.
	// Watch should also return them with an error, so that the edit which corrects that is noticed.
	Files map[string]fs.FileInfo
	// OnReload, if not nil, is told how each reload ended, by the configuration that is then in force. It must not call
	// Reload or Shutdown. With it, OnWarning is also told of edits, a failing log and dead parents; without it, package slog is.
	OnReload func(ReloadResult)
	// ReloadOnRequest, if not nil, serves POST /api/reload on the admin port. It should call Reload, and return its error, or
	// lines that tell a person what was applied.
	ReloadOnRequest func() (report []string, err error)
}

const (
	auto = "auto"
	off  = "off"
)

// WithDefaults returns c with each zero field that has a default set to it.
func (c Config) WithDefaults() Config {
	if len(c.Listen)+len(c.Listeners)+len(c.ListenTLS)+len(c.ListenTransparent) == 0 {
		c.Listen = []string{"127.0.0.1:3128"}
	}
	c.TLSClientAuth = cmp.Or(c.TLSClientAuth, "require")
	c.Upgrade = cmp.Or(c.Upgrade, auto)
	c.Private = cmp.Or(c.Private, auto)
	c.IPFamily = cmp.Or(c.IPFamily, auto)
	c.Admin = cmp.Or(c.Admin, off)
	c.AccessLog = cmp.Or(c.AccessLog, off)
	c.LogFormat = cmp.Or(c.LogFormat, auto)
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
	allowPrivate := c.Private == "allow" || c.Private == auto && !c.hasRemoteClients()
	return &policy.Policy{
		Rules:     c.Rules,
		Unmatched: c.Unmatched,
		Guard:     policy.Guard{AllowPrivate: allowPrivate, Allow: c.AllowNet, Deny: c.DenyNet},
	}
}

func (c *Config) warnf(format string, args ...any) {
	if c.OnWarning != nil {
		c.OnWarning(fmt.Sprintf(format, args...))
	}
}

// hasRemoteClients reports whether other machines can use the proxy. The PROXY protocol and TPROXY bring them to loopback too.
func (c *Config) hasRemoteClients() bool {
	isRemote := func(network netip.Prefix) bool { return !network.Masked().Addr().IsLoopback() }
	byFirewall := len(c.ListenTransparent) > 0 && slices.ContainsFunc(slices.Concat(c.Clients, c.TransparentClients), isRemote)
	byAddress := slices.ContainsFunc(slices.Concat(c.plainAddresses(), c.ListenTLS, c.ListenTransparent), offLoopback)
	return len(c.ProxyProtocol) > 0 || byFirewall || byAddress
}

func (c *Config) plainAddresses() []string { return append(sock.Addresses(c.Listeners), c.Listen...) }

func offLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	addr, err := netip.ParseAddr(host)
	return host != "localhost" && (err != nil || !addr.IsLoopback())
}

func (c *Config) needsCertificate() bool { return c.TLSClientCA != "" && c.TLSClientAuth == "require" }
