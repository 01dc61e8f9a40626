package config

// MakePrivate turns the settings into those of a proxy for one command. The variables and the file may describe a
// server, which has fixed ports and clients of its own, so only the command line says where to listen and for whom.
func (s *Settings) MakePrivate() {
	if !s.Policy().Guard.AllowPrivate {
		s.Private = "deny" // "auto" would open private networks once the listeners are on loopback
	}
	if !s.OnCommandLine("listen") {
		s.Listen = []string{"127.0.0.1:0"}
	}
	if !s.OnCommandLine("listen-tls") && len(s.ListenTLS) > 0 {
		s.ListenTLS, s.HTTP3, s.DoH = nil, false, false
		s.TLSCert, s.TLSKey, s.TLSClientCA = "", "", ""
	}
	if !s.OnCommandLine("admin") {
		s.Admin = "off"
	}
	if !s.OnCommandLine("proxy-protocol") {
		s.ProxyProtocol = nil
	}
	if s.OnCommandLine("listen", "listen-tls") {
		return // others may reach that port, so its guards stay
	}
	if !s.OnCommandLine("clients", "clients-file") {
		s.Clients = nil
	}
	if !s.OnCommandLine("htpasswd") {
		s.Htpasswd = ""
	}
}

// OnCommandLine reports whether any of the flags was given there.
func (s *Settings) OnCommandLine(names ...string) bool {
	for _, name := range names {
		if s.sources[name] == "--"+name {
			return true
		}
	}
	return false
}
