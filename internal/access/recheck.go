package access

import "github.com/svcbproxy/svcbproxy/internal/fault"

var errPasswordChanged = fault.Unauthenticated.Errorf("the user is gone, or has another password")

// Reauthenticate is Authenticate for a client that an earlier Gate has admitted. That is no login: it is not throttled, and a
// password that has become wrong is not held against the client.
func (g *Gate) Reauthenticate(c *Client) (user string, err error) {
	if !g.NeedsPassword(c) || !c.Credentials.Given {
		return g.Authenticate(c)
	}
	if err := g.CheckAddr(c.Addr.Addr()); err != nil {
		return "", err
	}
	if !g.Passwords.stillMatches(c.Credentials) {
		return "", errPasswordChanged
	}
	return c.Credentials.User, nil
}

// ReauthenticateByName is Reauthenticate for a client of which only the name was kept. Any change of its hash since the
// previous Gate counts as another password. A certificate cannot be judged.
func (g *Gate) ReauthenticateByName(c *Client, user string, previous *Gate) error {
	if user == "" {
		_, err := g.Authenticate(c)
		return err
	}
	oldHash := previous.Passwords.storedHash(user)
	if oldHash != "" && g.Passwords != nil && g.Passwords.storedHash(user) != oldHash {
		return errPasswordChanged
	}
	return g.CheckAddr(c.Addr.Addr())
}

// storedHash is empty if the user is not listed, or p is nil.
func (p *Passwords) storedHash(name string) string {
	if p == nil || !p.Has(name) {
		return ""
	}
	return p.users[name].stored
}

// stillMatches hashes a password once, however many tunnels were opened with it.
func (p *Passwords) stillMatches(c Credentials) bool {
	u, sum := p.users[c.User], p.digestOf(c.User, c.Password)
	switch {
	case u == nil || holds(&u.outdated, sum):
		return false
	case u.remembers(sum):
		return true
	}
	p.hashing <- struct{}{}
	defer func() { <-p.hashing }()
	if !u.hash.MatchesPassword(c.Password) {
		u.outdated.Store(&sum)
		return false
	}
	u.verified.Store(&sum)
	return true
}
