package dial

import (
	"crypto/tls"
	"time"

	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxDemands = 2048
	demandTTL  = time.Hour
)

// A Demand is something that an origin wants of a TLS client, and that the proxy cannot give in place of the real one.
type Demand string

// The demands, in the words of the log.
const (
	DemandsCertificate   Demand = "the origin asks for a client certificate"
	DemandsRenegotiation Demand = "TLS renegotiation with the origin has failed"
)

type notedDemand struct {
	Demand
	until time.Time
}

// demandKey leaves the scheme out, which is empty where the records are ignored.
func demandKey(origin svcbresolve.Origin) svcbresolve.Origin {
	origin.Scheme = ""
	return origin
}

// DemandOf returns what the origin has lately demanded, or nothing.
func (d *Dialer) DemandOf(origin svcbresolve.Origin) Demand {
	noted, ok := d.demands.Get(demandKey(origin))
	if !ok || time.Now().After(noted.until) {
		return ""
	}
	return noted.Demand
}

// mayResume is false for an origin that has made a demand, since a resumed session would not show whether it still does.
func (d *Dialer) mayResume(origin svcbresolve.Origin) bool {
	_, demanded := d.demands.Get(demandKey(origin))
	return !demanded && !d.cfg.NoResumption
}

func (d *Dialer) noteDemand(origin svcbresolve.Origin, demand Demand) {
	d.demands.Put(demandKey(origin), notedDemand{demand, time.Now().Add(demandTTL)}, 1)
}

// noCertificateFor returns a GetClientCertificate that notes the request, and answers that there is none.
func (d *Dialer) noCertificateFor(origin svcbresolve.Origin) func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	return func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		d.noteDemand(origin, DemandsCertificate)
		return new(tls.Certificate), nil
	}
}
