package upstream

import (
	"context"
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// NTLM and Negotiate log a connection in, and not a request (RFC 4559 §6). Such a connection belongs to its client's: it
// carries that client's later requests, which have no credentials, and no other client's, and it closes with it.

// maxLoginsPerClient bounds the connections that one client keeps open in this way.
const maxLoginsPerClient = 32

func isConnectionScheme(credentialsOrChallenge string) bool {
	scheme, _, _ := strings.Cut(strings.ReplaceAll(credentialsOrChallenge, "\t", " "), " ")
	return strings.EqualFold(scheme, "NTLM") || strings.EqualFold(scheme, "Negotiate") ||
		strings.EqualFold(scheme, "Nego2") || strings.EqualFold(scheme, "Kerberos")
}

func logsConnectionIn(header message.Header) bool {
	for _, field := range header {
		// Proxy-Authorization is here only under interception, for a gateway in front of the origin.
		isCredentials := field.Is("Authorization") || field.Is("Proxy-Authorization")
		if isCredentials && isConnectionScheme(field.Value) {
			return true
		}
	}
	return false
}

// OffersConnectionLogin reports whether the response asks for a login of this kind, and the way to the origin keeps one.
func (r *Response) OffersConnectionLogin() bool {
	if r.Status != http.StatusUnauthorized {
		return false
	}
	if r.req.Dial.Forward && !r.Header.HasToken("Proxy-Support", "Session-Based-Authentication") {
		return false
	}
	for challenge := range r.Header.Tokens("WWW-Authenticate") {
		if isConnectionScheme(challenge) {
			return true
		}
	}
	return false
}

// hasLogin reports whether the request's client has logged a connection to this origin in.
func (p *Pool) hasLogin(req *Request) bool {
	if p.loginCount.Load() == 0 {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.groups[loginKey(req)] != nil
}

// loginKey leaves the records out, since a login outlasts a change in them.
func loginKey(req *Request) key {
	return key{
		origin:   req.origin(),
		absolute: req.Absolute,
		secure:   req.Secure,
		parent:   req.Dial.Parent,
		forward:  req.Dial.Forward,
		owner:    req.Client,
	}
}

// adoptLogin binds a new connection to its client, and reports whether the client may keep it. The mutex is held.
func (p *Pool) adoptLogin(c *conn) bool {
	owner := c.key.owner
	if p.logins[owner] >= maxLoginsPerClient {
		return false
	}
	p.logins[owner]++
	p.loginCount.Add(1)
	c.disown = context.AfterFunc(owner, func() { p.retireConn(c) })
	return true
}

// dropLogin undoes adoptLogin. The mutex is held.
func (p *Pool) dropLogin(c *conn) {
	c.disown()
	p.loginCount.Add(-1)
	p.logins[c.key.owner]--
	if p.logins[c.key.owner] == 0 {
		delete(p.logins, c.key.owner)
	}
}

// inMidLogin reports whether an idle connection waits for its client's answer to a challenge.
func (c *conn) inMidLogin() bool {
	http1, isHTTP1 := c.transport.(*http1Conn)
	return c.key.owner != nil && isHTTP1 && http1.challenged
}
