package config

import (
	"slices"

	"github.com/svcbproxy/svcbproxy/proxy"
)

// This file has what run needs for the proxy of one command.

// MakePrivate takes a server's ports and clients out of cfg, which is a copy of s.Config. The variables and the file may
// describe one that is running, so only the command line says where to listen and for whom. It may leave no listener.
func (s *Settings) MakePrivate(cfg *proxy.Config) {
	if !s.Policy().Guard.AllowPrivate {
		cfg.Private = "deny" // "auto" would open private networks once the listeners are on loopback
	}
	cfg.DrainDelay = 0
	if !s.OnCommandLine("listen") {
		cfg.Listen = nil
	}
	if !s.OnCommandLine("listen-tls") && len(cfg.ListenTLS) > 0 {
		cfg.ListenTLS, cfg.HTTP3, cfg.DoH = nil, false, false
		cfg.TLSCert, cfg.TLSKey, cfg.TLSClientCA = "", "", ""
	}
	if !s.OnCommandLine("listen-transparent") {
		cfg.ListenTransparent, cfg.TransparentClients = nil, nil
	}
	if !s.OnCommandLine("admin") {
		cfg.Admin = "off"
	}
	if !s.OnCommandLine("proxy-protocol") {
		cfg.ProxyProtocol = nil
	}
	if s.OnCommandLine("listen", "listen-tls", "listen-transparent") {
		return // others may reach that port, so its guards stay
	}
	if !s.OnCommandLine("clients", "clients-file") {
		cfg.Clients = nil
	}
	if !s.OnCommandLine("htpasswd") {
		cfg.Htpasswd = ""
	}
}

// OnCommandLine reports whether any of the flags was given there.
func (s *Settings) OnCommandLine(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return s.sources[name] == "--"+name })
}

// Replaceable returns, by a flag's name, the variable or the line of the file whose value that flag would replace.
func (s *Settings) Replaceable() map[string]string {
	sources := map[string]string{}
	for name, source := range s.sources {
		if !s.OnCommandLine(name) {
			sources[name] = source
		}
	}
	return sources
}

// AllowIndex returns where in Rules the rule of --allow stands, or would.
func (s *Settings) AllowIndex() int { return s.allowIndex }

// CAFiles returns the files of the setting ca-file.
func (s *Settings) CAFiles() []string { return s.caFiles }
