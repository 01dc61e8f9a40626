package core

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// Revocation says when the proxy ends what it has admitted. With the zero value it never does, and keeps no Grants.
type Revocation struct {
	Recheck     bool          // a reload ends what the new configuration would refuse
	MaxLifetime time.Duration // from the request; zero is no limit
}

// A Revoker ends tunnels, flows and requests that may no longer go on. It outlives the Engines.
type Revoker struct {
	current func() *Engine

	mu     sync.Mutex
	grants map[*Grant]struct{}
}

// NewRevoker returns a Revoker that asks current for the Engine in force.
func NewRevoker(current func() *Engine) *Revoker {
	return &Revoker{current: current, grants: map[*Grant]struct{}{}}
}

// A Grant is a request's leave to go on, while it is with one holder. It keeps the evidence on which the request was
// admitted, and no configuration.
type Grant struct {
	revoker *Revoker
	entry   *journal.Entry
	holder  journal.Aborter
	client  access.Client
	claim   claim
	expiry  *time.Timer // nil without a maximum lifetime; guarded by the Revoker's mutex
}

// isRevocable spares the callers of Grant their preparations if it would return nil.
func (r *Request) isRevocable() bool { return r.revoker.current().revocation != Revocation{} }

// Grant has holder aborted when the request may no longer go on, which may be before Grant returns. The request is judged by
// what is known of it now, so one that gets further takes a new Grant. Release must follow.
func (r *Request) Grant(holder journal.Aborter) *Grant {
	if !r.isRevocable() {
		return nil
	}
	g := &Grant{revoker: r.revoker, entry: r.Entry, holder: holder, client: r.Client, claim: claimOf(r.Entry, r.content)}
	r.revoker.add(g)

	// A reload since the request began may have looked before the Grant was there. Any later one will find it.
	engine := r.revoker.current()
	if engine.gate != r.gate && engine.revocation.Recheck {
		g.recheck(engine)
	}
	return g
}

// Release ends the Grant, which may be nil. An abort that is under way may still reach its holder.
func (g *Grant) Release() {
	if g == nil {
		return
	}
	g.revoker.mu.Lock()
	defer g.revoker.mu.Unlock()
	g.setLifetime(0)
	delete(g.revoker.grants, g)
}

// setLifetime takes zero for no limit. The Revoker's mutex is held.
func (g *Grant) setLifetime(limit time.Duration) {
	if g.expiry != nil {
		g.expiry.Stop()
		g.expiry = nil
	}
	if limit > 0 {
		expire := func() { g.holder.Abort(fault.Expired.Errorf("open for longer than %v (--max-lifetime)", limit)) }
		g.expiry = time.AfterFunc(limit-time.Since(g.entry.Start), expire)
	}
}

func (r *Revoker) add(g *Grant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.grants[g] = struct{}{}
	g.setLifetime(r.current().revocation.MaxLifetime)
}

func (r *Revoker) setLifetimes(limit time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for g := range r.grants {
		g.setLifetime(limit)
	}
}

func (r *Revoker) list() []*Grant {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.grants))
}

// Recheck ends what the Engine in force would refuse, if that Engine asks for it, and returns how many that were. It also
// applies that Engine's maximum lifetime. It must follow each change of the Engine.
func (r *Revoker) Recheck(previous *Engine) (revoked int) {
	engine := r.current()
	r.setLifetimes(engine.revocation.MaxLifetime)
	if !engine.revocation.Recheck {
		return 0
	}
	granted := map[*journal.Entry]bool{}
	for _, g := range r.list() {
		granted[g.entry] = true
		if g.recheck(engine) {
			revoked++
		}
	}
	for _, old := range listUngranted(previous, granted) {
		if revoke(old.holder, old.refusal(engine, previous.gate)) {
			revoked++
		}
	}
	return revoked
}

// recheck reports whether it has aborted the holder.
func (g *Grant) recheck(engine *Engine) bool {
	user, err := engine.gate.Reauthenticate(&g.client)
	if err == nil {
		err = engine.admission.readmit(g.client, user, g.claim)
	}
	return revoke(g.holder, err)
}

func revoke(holder journal.Aborter, refusal error) bool {
	if refusal == nil {
		return false
	}
	cause := fault.Revoked.Errorf("revoked by a reload: %w", refusal)
	cause.Rule = fault.From(refusal, fault.Denied).Rule
	holder.Abort(cause)
	return true
}

// An ungranted is a connection from before revocation was switched on. Its live entry is all that is known of it.
type ungranted struct {
	holder journal.Aborter
	client access.Client // without its credentials and its certificate
	user   string
	claim  claim
}

func listUngranted(previous *Engine, granted map[*journal.Entry]bool) (list []ungranted) {
	previous.journal.Each(func(_ uint64, e *journal.Entry, live bool) bool {
		if live && !granted[e] {
			list = append(list, ungrantedOf(e, previous.gate))
		}
		return live
	})
	return list
}

func ungrantedOf(e *journal.Entry, previous *access.Gate) ungranted {
	// An intercepted request does not say how its tunnel came in, but only a transparent one is spared the password.
	sparedPassword := e.Door == journal.DoorIntercept && e.User == "" && previous.Passwords != nil
	client := access.Client{Addr: e.Client, Transparent: e.Door == journal.DoorTransparent || sparedPassword}
	c := claimOf(e, content{})
	c.contentUnknown = true
	return ungranted{holder: e.Holder(), client: client, user: e.User, claim: c}
}

func (u ungranted) refusal(engine *Engine, previous *access.Gate) error {
	if err := engine.gate.ReauthenticateByName(&u.client, u.user, previous); err != nil {
		return err
	}
	return engine.admission.readmit(u.client, u.user, u.claim)
}

// grantWhileWaiting covers a tunnel whose client has heard "connected", until it has a relay or a session. An abort ends the
// returned context, and resets the client.
func (r *Request) grantWhileWaiting(ctx context.Context, client net.Conn) (_ context.Context, release func()) {
	if !r.isRevocable() {
		return ctx, func() {}
	}
	waiting, cancel := context.WithCancelCause(ctx)
	grant := r.Grant(journal.AbortFunc(func(cause error) {
		cancel(cause)
		go sock.Reset(client) // a stream may have to wait its turn
	}))
	return waiting, func() {
		grant.Release()
		cancel(nil)
	}
}
