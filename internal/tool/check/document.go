package check

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// compareDocument reports an ECH key that is in the origin-svcb document and not in DNS. Most sites serve no document,
// or a page of HTML for every path, so neither is a fault.
func (p *Prober) compareDocument(ctx context.Context, r *Report, origin svcbresolve.Origin, trials []Trial) {
	doc, err := p.Fetch(ctx, origin, WellKnownPath)
	if errors.Is(err, errNotServed) {
		return
	}
	if err != nil {
		r.addNote("%s is served, but is no valid document: %v", WellKnownPath, err)
		return
	}
	for _, record := range doc.Records {
		configs, err := ech.Usable(record.Value(svcb.KeyECH))
		if err != nil {
			continue
		}
		list := ech.List(configs...)
		inDNS := slices.ContainsFunc(trials, func(t Trial) bool { return bytes.Equal(t.Endpoint.ECH, list) })
		if !inDNS {
			r.addFault(documentFault(origin, p.anyServerAccepts(ctx, trials, list)))
			return
		}
	}
}

// documentFault blames DNS if a server accepts the document's key, and the document otherwise.
func documentFault(origin svcbresolve.Origin, keyWorks bool) Fault {
	f := Fault{Code: codeOriginSVCB, Detail: WellKnownPath + " has an ECH list that DNS does not"}
	command := "svcbproxy publish --once " + origin.String()
	if keyWorks {
		f.Fix = fmt.Sprintf("The server accepts that list, so put the records in DNS that this prints: %s", command)
	} else {
		f.Detail += ", and that no server in DNS accepts"
		f.Fix = fmt.Sprintf("Put the server's current list in the document. If it describes a new server, see: %s", command)
	}
	return f
}

// anyServerAccepts offers an ECHConfigList to one working server of each endpoint.
func (p *Prober) anyServerAccepts(ctx context.Context, trials []Trial, list []byte) bool {
	for _, t := range trials {
		i := slices.IndexFunc(t.Probes, Probe.Works)
		if i < 0 {
			continue
		}
		working := t.Probes[i]
		e := t.Endpoint
		e.Addrs, e.Hints = []netip.Addr{working.Address.Addr()}, nil
		e.ALPN, e.ECH = []string{working.Protocol}, list
		if p.ProbeEndpoint(ctx, t.origin, e).anyProbe(Probe.Works) {
			return true
		}
	}
	return false
}
