package upstream

import "context"

// acquireByAnyWay is acquire for a request that may have a list of parents. It only finds a connection, so failing over
// sends nothing twice.
func (p *Pool) acquireByAnyWay(ctx context.Context, req *Request) (lease, error) {
	if req.Dial.Parents == nil {
		return p.acquire(ctx, req)
	}
	var found lease
	err := p.dialer.Failover(ctx, &req.Dial, func(ctx context.Context) (err error) {
		addressToOrigin(req)
		p.chooseProtocols(ctx, req)
		found, err = p.acquire(ctx, req)
		return err
	})
	return found, err
}

// addressToParent sends a plain request to an HTTP parent in absolute form, since few allow a CONNECT to port 80.
func addressToParent(req *Request) {
	req.Dial.Forward = true
	req.originTarget = req.Target
	if req.Target == "*" {
		req.Target = ""
	}
	// The URL has the name that policy judged, whichever way the client spelled it.
	judged := req.origin()
	judged.Scheme = "http"
	req.Target = judged.String() + req.Target
	req.Dial.Parent.Authorize(&req.Header)
}

// addressToOrigin undoes addressToParent, so that one parent's password reaches neither another nor the origin.
func addressToOrigin(req *Request) {
	if req.Dial.Forward {
		req.Dial.Forward = false
		req.Target = req.originTarget
		req.Header.Del("Proxy-Authorization")
	}
}
