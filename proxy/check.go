package proxy

import (
	"github.com/svcbproxy/svcbproxy/internal/base/bindable"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
)

// Check reports what would keep a Server from starting with this configuration, short of a busy port. It leaves no file
// behind and takes no connection. It sends no packet, except to look up a listener that is given by name.
func (c Config) Check() error {
	c = c.WithDefaults()
	c.DNS.Discover = false
	g, err := newGeneration(c, sharedParts{}, new(generation), true)
	if err != nil {
		return &ConfigError{err}
	}
	g.warnOfRecords()
	g.outbound.Close()
	if err := accesslog.Check(c.logSettings()); err != nil {
		return &ConfigError{err}
	}
	if err := bindable.Check(c.listeners()); err != nil {
		return &ConfigError{err}
	}
	return nil
}

func (c *Config) logSettings() accesslog.Settings {
	return accesslog.Settings{Destination: c.AccessLog, Format: c.LogFormat, TunnelOpen: c.LogTunnelOpen}
}

func (c *Config) listeners() []bindable.Listener {
	var all []bindable.Listener
	for _, address := range c.Listen {
		all = append(all, bindable.Listener{Setting: "listen", Address: address})
	}
	for _, address := range c.ListenTLS {
		all = append(all, bindable.Listener{Setting: "listen-tls", Address: address})
	}
	for _, address := range c.ListenTransparent {
		all = append(all, bindable.Listener{Setting: "listen-transparent", Address: address})
	}
	if c.Admin != off {
		all = append(all, bindable.Listener{Setting: "admin", Address: c.Admin})
	}
	return all
}
