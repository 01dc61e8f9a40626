package config

import (
	"net/netip"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
)

var upgradeModes = []string{"auto", "redirect", "originate", "off"}

// table is the one list of serve's settings. A line here makes a flag, a variable and a YAML key, and its entries in
// the help, the man pages, shell completion and docs/configuration.md. The flags that it returns write to s.
func (s *Settings) table() Flags {
	const ms = time.Millisecond
	return slices.Concat(
		group("Basics",
			File(&s.configFile, "config", "FILE", "YAML file whose keys are these flags"),
			Switch(&s.WatchFiles, "watch", "reload after an edit of any file in use; the records are always watched"),
			listOf(&s.Listen, "listen", "ADDR", "where to take HTTP and SOCKS", parseListenAddress),
			listOf(&s.ListenTransparent, "listen-transparent", "ADDR",
				"where to take connections that a firewall or DNS sends; it takes away the default of --listen", parseListenAddress),
			Choice(&s.Upgrade, "upgrade",
				"what to do with http requests to a site that has an HTTPS record", upgradeModes...),
			stringList(&s.NoSVCB, "no-svcb", "PATTERN", "hosts that get plain address look-ups only", checkPattern),
			listFunc("scheme", "PORT=SCHEME", "route tunnels to a port by the scheme's SVCB records", s.addScheme),
			fileList(&s.caFiles, "ca-file", "PEM", "roots to trust beside the system's, for origins, DNS and parents"),
		),
		group("DNS",
			stringList(&s.DNS.Servers, "dns", "URL",
				"server: IP[:port], tcp://, tls://, https://, quic://, system or off; "+
					"URL#IP gives its address, and DOMAIN=URL limits it to a domain",
				dnsclient.CheckSpec).offering("system", "off"),
			File(&s.DNS.RecordsFile, "records", "FILE", "local records in zone-file syntax, which beat DNS"),
			ZoneName(&s.DNS.RecordsOrigin, "records-origin", "the zone's name, for a records file without $ORIGIN"),
			Switch(&s.DNS.Discover, "dns-discover",
				"use a plain server's encrypted form, if it has one that can be verified"),
			Duration(&s.DNS.RecordWait, "record-wait", ms,
				"how long plain DNS may take for the HTTPS answer after the addresses"),
			Duration(&s.DNS.Timeout, "dns-timeout", ms, "limit for one query"),
			Duration(&s.DNS.ServeStale, "serve-stale", 0, "how long past its TTL an answer may be used while DNS is down"),
			Number(&s.cacheMiB, "dns-cache", "MIB", 1, "rough bound on the cache's memory"),
		),
		group("Who may use it",
			networkList(&s.Clients, "clients", "networks that may connect; if none is given, all may"),
			fileList(&s.clientFiles, "clients-file", "FILE", "list of more such networks"),
			networkList(&s.TransparentClients, "transparent-clients",
				"the only networks that may use --listen-transparent; there they need no password or certificate"),
			File(&s.Htpasswd, "htpasswd", "FILE", "users and their password hashes, for HTTP Basic and SOCKS5"),
			Number(&s.ClientConnections, "client-connections", "N", 0, "open connections for each client; 0 is no limit"),
			Number(&s.ClientRate, "client-rate", "N", 0, "new connections a second for each client; 0 is no limit"),
			networkList(&s.ProxyProtocol, "proxy-protocol", "load balancers, which must send a PROXY protocol header"),
		),
		group("The TLS listener",
			listOf(&s.ListenTLS, "listen-tls", "ADDR",
				"where to take HTTP/1.1, HTTP/2 and SOCKS inside TLS; it takes away the default of --listen", parseListenAddress),
			File(&s.TLSCert, "tls-cert", "PEM", "its certificate chain"),
			File(&s.TLSKey, "tls-key", "PEM", "its key"),
			File(&s.TLSClientCA, "tls-client-ca", "PEM", "roots for client certificates, whose name is the client's role"),
			Choice(&s.TLSClientAuth, "tls-client-auth",
				"whether a client with neither certificate nor password is refused", "require", "optional"),
			Switch(&s.HTTP3, "http3", "also take HTTP/3, on the same port over UDP"),
			Switch(&s.DoH, "doh", "answer DNS queries at /dns-query"),
		),
		group("What may be reached",
			stringList(&s.allow, "allow", "PATTERN", "hosts to allow; all others are then denied", checkPattern),
			stringList(&s.deny, "deny", "PATTERN", "hosts to deny, also as a CNAME, alias or target", checkPattern),
			fileList(&s.allowFiles, "allow-file", "FILE", "list of hosts or networks to allow"),
			fileList(&s.denyFiles, "deny-file", "FILE",
				"list of hosts or networks to deny: plain, hosts, Squid, Adblock, dnsmasq, Unbound or RPZ"),
			File(&s.smokescreenFile, "smokescreen-acl", "FILE", "ACL file in Smokescreen's format"),
			Choice(&s.unmatched, "unmatched",
				"action when no rule matches; auto denies if there is an allow flag or rule",
				"auto", "allow", "deny", "report"),
			Choice(&s.Private, "private",
				"private and loopback destinations; "+
					"auto allows them while every listener is on loopback, without --proxy-protocol or --smokescreen-acl",
				"auto", "allow", "deny"),
			networkList(&s.AllowNet, "allow-net", "destinations to let through the address guard"),
			networkList(&s.DenyNet, "deny-net", "destinations to deny"),
			Switch(&s.RecheckTunnels, "recheck-tunnels", "at a reload, end the tunnels, flows and requests that would now be refused"),
		),
		group("The way out",
			Text(&s.Parent, "parent", "URL",
				"next proxy: http://, https:// or socks5://, with USER:PASSWORD@ if it needs them").checkedBy(checkParent),
			stringList(&s.Parents, "parents", "URL|direct",
				"in place of --parent: next proxies in order, of which the first that is alive is used", checkParent),
			stringList(&s.ParentBypass, "parent-bypass", "PATTERN",
				"hosts, or networks of IP literals, to reach without the parent", checkBypass),
			listOf(&s.Source, "source", "IP", "address to connect from, one for each family", parseAddr),
			Choice(&s.IPFamily, "ip-family", "addresses to dial; auto prefers IPv6", "auto", "prefer-ipv4", "ipv4", "ipv6"),
		),
		group("Browsers and developers",
			stringList(&s.Routes, "route", "NAME=TARGET",
				"serve a name over https and http from a port, HOST:PORT, or an http, h2c or https URL", checkRoute),
			stringList(&s.PACBypass, "pac-bypass", "PATTERN",
				"hosts, or networks of IP literals, that /proxy.pac sends direct", checkBypass),
			stringList(&s.Intercept, "intercept", "PATTERN",
				"hosts whose TLS is ended with a local CA, so that they get HTTP/3 and ECH", checkPattern),
			stringList(&s.InterceptHTTP1, "intercept-http1", "PATTERN",
				"intercepted or routed hosts whose clients are offered only HTTP/1.1", checkPattern),
			File(&s.InterceptCA, "intercept-ca", "DIR",
				"folder of ca.pem and ca.key, or mkcert's; by default svcbproxy/ca in the user's configuration folder").asPath(DirPath),
		),
		group("Seeing it",
			Text(&s.Admin, "admin", "ADDR|off",
				"where to serve health, metrics and the page").parsedBy(parseAdminAddress).offering("off"),
			Text(&s.AdminToken, "admin-token", "TOKEN",
				"secret for the page's data and pprof; they need one off loopback").checkedBy(checkNotEmpty),
			accessLog(&s.AccessLog, "access-log", "FILE|-|off",
				"where each request gets a line; stdout and stderr work too"),
			Choice(&s.LogFormat, "log-format", "of those lines; auto is text on a terminal, otherwise json", accesslog.Formats...),
			Switch(&s.LogTunnelOpen, "log-tunnel-open", "also log each tunnel and UDP flow when it opens; for json and text"),
			Number(&s.History, "history", "N", 0,
				"closed connections to keep in memory for the page; 0 keeps none, live or closed"),
			Switch(&s.Pprof, "pprof", "serve Go profiles at /debug/pprof/ on the admin port"),
		),
		group("Limits",
			Number(&s.MaxConnections, "max-connections", "N", 1, "open client connections, streams and UDP flows"),
			Number(&s.MaxHead, "max-head", "BYTES", 4096, "size of a request head"),
			Duration(&s.HandshakeTimeout, "handshake-timeout", ms,
				"limit for a client's request head, SOCKS or TLS handshake, or ClientHello"),
			Duration(&s.ConnectTimeout, "connect-timeout", ms, "limit for reaching a destination, over all attempts"),
			Duration(&s.AttemptDelay, "attempt-delay", ms, "head start of each attempt over the next"),
			Duration(&s.IdleTimeout, "idle-timeout", ms, "how long a tunnel or request may move no byte either way"),
			Duration(&s.MaxLifetime, "max-lifetime", 0, "how long a tunnel, flow or request may last; 0 is no limit"),
			Duration(&s.DrainDelay, "drain-delay", 0, "how long after SIGTERM to go on accepting, with /readyz failing"),
			Duration(&s.DrainTimeout, "drain-timeout", 0, "how long after that to wait for tunnels and requests"),
			Switch(&s.NoFastPath, "no-fast-path", "on Linux, use Go's own sockets and copy tunnels, without epoll sets and splice"),
		),
	)
}

func group(title string, flags ...*Flag) Flags {
	for _, f := range flags {
		f.Group = title
	}
	return flags
}

func networkList(p *[]netip.Prefix, name, help string) *Flag {
	return listOf(p, name, "CIDR", help, hostname.ParseNetwork)
}
