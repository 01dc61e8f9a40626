package dial

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

// parentTrust is how long an answer shows that a parent is alive.
const parentTrust = time.Second

// A failover takes one request down its list of parents. It moves on only from a way that has given no answer at all, so
// neither a parent's refusal nor the trouble of an origin behind it leads to the next way.
type failover struct {
	*Dialer
	req     *Request
	connect func(context.Context) error // by way of req.Parent
	since   time.Time                   // a parent that has not been heard after this is pinged before it is used
}

// dialList is Dial for a request with Parents. A CONNECT can be given up and repeated, so an old answer is good enough.
func (d *Dialer) dialList(ctx context.Context, req Request) (conn *Conn, err error) {
	f := failover{Dialer: d, req: &req, connect: func(ctx context.Context) (err error) {
		conn, err = d.Dial(ctx, &req)
		return err
	}}
	err = f.run(ctx)
	return conn, err
}

// Failover sets req.Parent to each of req.Parents in turn, and calls connect, which must send no request. What is sent
// afterwards cannot be taken back, so a parent must have answered lately. Tell NoteExchange how it went.
func (d *Dialer) Failover(ctx context.Context, req *Request, connect func(context.Context) error) error {
	f := failover{Dialer: d, req: req, connect: connect, since: time.Now().Add(-parentTrust)}
	return f.run(ctx)
}

// NoteExchange records whether a response has come by way of the parent that Failover chose.
func (d *Dialer) NoteExchange(req *Request, answered bool) {
	if req.Parents == nil || req.Parent == nil {
		return
	}
	var heardAt time.Time
	if answered {
		heardAt = time.Now()
	}
	d.monitorOf(req.Parent).setHeard(heardAt)
}

func (f *failover) run(ctx context.Context) error {
	ways := f.req.Parents
	f.req.Parents = nil // for connect, which has one way at a time
	defer func() { f.req.Parents = ways }()
	for i, way := range ways {
		var settled bool
		var err error
		switch {
		case way != nil:
			settled, err = f.tryParent(ctx, way)
		case i < len(ways)-1:
			settled, err = f.tryDirectBriefly(ctx)
		default:
			_, err = f.try(ctx, nil, nil)
			return err
		}
		if settled {
			return err
		}
	}
	return f.tryPatiently(ctx, ways)
}

// try connects by one way, and gives up if watch, which may be nil, returns true. It reports whether the outcome stands.
func (f *failover) try(ctx context.Context, way *parent.Proxy, watch func(context.Context) bool) (settled bool, err error) {
	answered := new(atomic.Bool)
	f.req.Parent, f.req.answered = way, answered
	tryCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	if watch != nil {
		go func() {
			if watch(tryCtx) && !answered.Load() {
				cancel()
			}
		}()
	}
	err = f.connect(tryCtx)
	if way != nil && answered.Load() {
		f.monitorOf(way).setHeard(time.Now())
	}
	return err == nil || answered.Load() || ctx.Err() != nil || isOurRefusal(err), err
}

func isOurRefusal(err error) bool {
	return slices.Contains([]*fault.Kind{fault.Denied, fault.AddressDenied, fault.Overloaded}, fault.From(err, fault.Internal).Kind)
}

func (f *failover) tryParent(ctx context.Context, way *parent.Proxy) (settled bool, err error) {
	health := f.monitorOf(way)
	if health.isDead(ctx, f.since) {
		return false, nil
	}
	var died atomic.Bool
	settled, err = f.try(ctx, way, func(ctx context.Context) bool {
		died.Store(health.awaitDeath(ctx))
		return died.Load()
	})
	if settled {
		return true, err
	}
	return !died.Load() && !health.isDead(ctx, time.Now()), err
}

// awaitDeath checks on the parent for as long as a request waits for it.
func (m *monitor) awaitDeath(ctx context.Context) (died bool) {
	for pause := m.dialer.cfg.AttemptDelay / 2; ; pause = parentTrust {
		since := time.Now()
		if !sleep(ctx, pause) {
			return false
		}
		if m.isDead(ctx, since) {
			return true
		}
	}
}

// tryDirectBriefly is for "direct" ahead of a parent. Whether that works depends on the origin, so it is remembered for each.
func (f *failover) tryDirectBriefly(ctx context.Context) (settled bool, err error) {
	origin := f.req.Plan.Origin
	key := failureKey{name: origin.String()}
	if f.hasFailure(key) {
		return false, nil
	}
	patience := parentDelayFactor * f.cfg.AttemptDelay // for a race over several addresses
	settled, err = f.try(ctx, nil, func(ctx context.Context) bool { return sleep(ctx, patience) })
	if !settled {
		f.failures.Put(key, time.Now().Add(failureTTL), 1)
	}
	return settled, err
}

// tryPatiently is the last resort when every way seems dead: one may only be slow, or have just come back.
func (f *failover) tryPatiently(ctx context.Context, ways parent.List) (err error) {
	deadline := time.Now().Add(f.cfg.Timeout)
	for _, way := range ways {
		var settled bool
		settled, err = f.try(ctx, way, nil)
		if settled || time.Now().After(deadline) {
			break
		}
	}
	return err
}

// noteAnswer tells a failover, if there is one, that the parent has spoken, or without one, that the server is there.
func (req *Request) noteAnswer() {
	if req.answered != nil {
		req.answered.Store(true)
	}
}

// sleep reports whether the time has passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
