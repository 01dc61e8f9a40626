package access

import (
	"crypto/x509"
	"net/http"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// The settings that refuse clients, as fault.Error names them.
const (
	SettingClients            = "clients"
	SettingTransparentClients = "transparent-clients"
	SettingClientCA           = "tls-client-ca"
	SettingMaxConnections     = "max-connections"
	SettingClientConnections  = "client-connections"
	SettingClientRate         = "client-rate"
)

var errNoCertificate = fault.Unauthenticated.Errorf("this proxy needs a client certificate").BySetting(SettingClientCA)

// A Client is what is known of whoever makes a request. It holds the evidence and not the verdict, so that a request
// on an old connection is judged by the current passwords and roots.
type Client struct {
	Addr        netip.AddrPort
	Secure      bool         // it came through a TLS listener
	Transparent bool         // it came through a transparent listener, so it cannot log in
	Certificate *Certificate // nil if it showed none
	Credentials Credentials
	Refusal     error // why its connection was not admitted; it is served only to be told so
}

// Credentials are a user name and a password. The zero value stands for a client that gave none.
type Credentials struct {
	User, Password string
	Given          bool
}

// ParseBasic reads the value of a Proxy-Authorization or Authorization field (RFC 7617).
func ParseBasic(field string) Credentials {
	if field == "" {
		return Credentials{}
	}
	req := http.Request{Header: http.Header{"Authorization": {field}}}
	user, password, ok := req.BasicAuth()
	return Credentials{User: user, Password: password, Given: ok}
}

// A Gate is one configuration's answer to who may use the proxy. The zero Gate admits everyone.
type Gate struct {
	Networks            []netip.Prefix // empty means any
	TransparentNetworks []netip.Prefix // if any, the only clients of transparent listeners, who need no login there
	Passwords           *Passwords     // nil if none are needed
	ClientCAs           *x509.CertPool // nil if certificates are not asked for
	RequireCertificate  bool           // on the TLS listeners, unless a password stands in
}

// CheckAddr refuses a client outside the allowed networks.
func (g *Gate) CheckAddr(client netip.Addr) error {
	if len(g.Networks) > 0 && !hostname.InNetworks(g.Networks, client) {
		return fault.Denied.Errorf("%s may not use this proxy (--clients)", client).BySetting(SettingClients)
	}
	return nil
}

// CheckTransparentAddr refuses a client outside the networks to which transparent listeners are limited.
func (g *Gate) CheckTransparentAddr(client netip.Addr) error {
	if len(g.TransparentNetworks) > 0 && !hostname.InNetworks(g.TransparentNetworks, client) {
		return fault.Denied.Errorf("%s may not use this port (--transparent-clients)", client).BySetting(SettingTransparentClients)
	}
	return nil
}

// CertifiedName returns the name in the client's certificate, or nothing if the current roots do not vouch for one.
func (g *Gate) CertifiedName(c *Client) string {
	return c.Certificate.Name(g.ClientCAs)
}

// NeedsPassword reports whether the client has to give a password. A certificate stands in for one.
func (g *Gate) NeedsPassword(c *Client) bool {
	return g.Passwords != nil && g.CertifiedName(c) == ""
}

// Authenticate returns who the client is, which is empty if it may stay anonymous.
func (g *Gate) Authenticate(c *Client) (user string, err error) {
	if c.Refusal != nil {
		return "", c.Refusal
	}
	if err := g.CheckAddr(c.Addr.Addr()); err != nil {
		return "", err
	}
	name := g.CertifiedName(c)
	switch {
	case name != "":
		return name, nil
	case c.Transparent && len(g.TransparentNetworks) > 0: // with an empty list, a password is still demanded
		return "", g.CheckTransparentAddr(c.Addr.Addr())
	case g.Passwords != nil:
		return g.checkPassword(c)
	case g.RequireCertificate && c.Secure:
		return "", errNoCertificate
	}
	return "", nil
}

// checkPassword never returns the name from a failed login, since people type passwords there.
func (g *Gate) checkPassword(c *Client) (user string, err error) {
	if !c.Credentials.Given {
		return "", ErrNoPassword
	}
	if err := g.Passwords.Check(c.Addr.Addr(), c.Credentials.User, c.Credentials.Password); err != nil {
		return "", err
	}
	return c.Credentials.User, nil
}
