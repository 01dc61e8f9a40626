package upstream

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/wire/altsvc"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	kindAltSvc svcbresolve.Kind = "alt-svc"

	altSvcBytes     = 4 << 20
	bytesEach       = 400
	maxAlternatives = 3
	brokenAltSvcTTL = 5 * time.Minute
	// alternativeWait is how long a request waits for the look-ups of alternatives, which it can do without.
	alternativeWait = 100 * time.Millisecond
)

// An advertisement is an origin's last Alt-Svc field.
type advertisement struct {
	alternatives []altsvc.Alternative
	generated    time.Time
	brokenUntil  time.Time // until then the origin's Alt-Svc fields are ignored
}

// markAltSvcBroken stops using an origin's alternatives, since one has failed. It also ignores new ones for a
// while, because the origin would advertise the same one again at once.
func (p *Pool) markAltSvcBroken(req *Request) {
	p.altSvc.Put(req.origin(), advertisement{brokenUntil: time.Now().Add(brokenAltSvcTTL)}, bytesEach)
	req.Dial.Alternatives = nil
}

// learnAltSvc notes a response's Alt-Svc field, which replaces the last (RFC 7838 §3.1).
func (p *Pool) learnAltSvc(req *Request, resp *Response) {
	origin, field := req.origin(), resp.Header.Values("Alt-Svc")
	if field == nil || origin.Scheme != "https" || resp.Status == http.StatusMisdirectedRequest {
		return
	}
	offered, err := altsvc.Parse(strings.Join(field, ","))
	old, _ := p.altSvc.Get(origin)
	if err != nil || time.Until(old.brokenUntil) > 0 {
		return
	}
	age, _ := strconv.ParseUint(resp.Header.Get("Age"), 10, 32)
	ad := advertisement{generated: time.Now().Add(-time.Duration(age) * time.Second)}
	for _, alt := range offered {
		portAllowed := alt.Port == origin.Port || !svcb.BadPort(alt.Port)
		if svcb.IsHTTP(alt.ALPN) && portAllowed && len(ad.alternatives) < maxAlternatives {
			// Copies, so that the cache does not keep a large field alive.
			alt.ALPN = strings.Clone(alt.ALPN)
			alt.Host = strings.Clone(cmp.Or(alt.Host, origin.Host))
			alt.Params = nil
			ad.alternatives = append(ad.alternatives, alt)
		}
	}
	if ad.alternatives == nil {
		p.altSvc.Delete(origin)
		return
	}
	p.altSvc.Put(origin, ad, bytesEach*len(ad.alternatives))
}

// alternatives returns the endpoints that the origin's advertisement adds to its plan.
func (p *Pool) alternatives(ctx context.Context, req *Request) (endpoints []svcbresolve.Endpoint) {
	ad, ok := p.altSvc.Get(req.origin())
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, alternativeWait)
	defer cancel()
	own := req.Dial.Plan
	needECH := slices.ContainsFunc(own.Endpoints, func(e svcbresolve.Endpoint) bool { return e.ECH != nil })
	for _, alt := range ad.alternatives {
		if time.Since(ad.generated) >= time.Duration(alt.MaxAge)*time.Second {
			continue
		}
		plan := own
		authority := svcbresolve.Origin{Scheme: "https", Host: alt.Host, Port: alt.Port}
		if authority != own.Origin {
			var err error
			if plan, err = req.Resolver.Resolve(ctx, authority); err != nil {
				continue
			}
		}
		for _, e := range fitting(plan, alt) {
			losesECH := needECH && e.ECH == nil
			if !losesECH && !alreadyOffers(own, e) {
				endpoints = append(endpoints, e)
			}
		}
	}
	return endpoints
}

// fitting returns the endpoints that agree with both an alternative and its own records (RFC 9460 §9.3).
func fitting(plan *svcbresolve.Result, alt altsvc.Alternative) (endpoints []svcbresolve.Endpoint) {
	hasRecords := plan.Endpoints[0].Kind == svcbresolve.KindService
	for _, e := range plan.Endpoints {
		if !hasRecords || slices.Contains(e.ALPN, alt.ALPN) {
			e.Kind, e.ALPN, e.Pending = kindAltSvc, []string{alt.ALPN}, false
			e.Via = append(slices.Clip(e.Via), alt.Host)
			endpoints = append(endpoints, e)
		}
	}
	return endpoints
}

func alreadyOffers(plan *svcbresolve.Result, alt svcbresolve.Endpoint) bool {
	return slices.ContainsFunc(plan.Endpoints, func(e svcbresolve.Endpoint) bool {
		return e.Target == alt.Target && e.Port == alt.Port && overAnyHTTP(&e)&overAnyHTTP(&alt) != 0
	})
}
