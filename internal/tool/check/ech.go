package check

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
)

// An echOffer is what a server sends when it rejects an ECH key (RFC 9849 §6.1.6).
type echOffer struct {
	list     []byte // its own ECHConfigList; empty if it has no ECH
	verified bool   // under a valid certificate for the public name, so the list can be trusted
}

// echCauseOf returns the cause of a failure that is due to the record's ECH key.
func (t Trial) echCauseOf(probe Probe) (cause, bool) {
	switch {
	case !probe.offeredECH:
		return noFailure, false
	case probe.ECH == dial.ECHRetried:
		return staleECHKey, true
	case probe.ECH == dial.ECHDisabled, probe.errorMentions("protocol version"): // ECH needs TLS 1.3
		return noECHSupport, true
	case !t.lacksPublicName(probe):
		return noFailure, false
	}
	offer, known := t.echOffers[probe.Address]
	if known && len(offer.list) == 0 {
		return noECHSupport, true
	}
	return staleECHKey, true
}

// lacksPublicName reports whether a certificate failed for the ECH public name. Only a server that has rejected the key
// is held to that name, so the certificate is not the first fault.
func (t Trial) lacksPublicName(probe Probe) bool {
	mismatch, ok := errors.AsType[x509.HostnameError](probe.err)
	return ok && probe.offeredECH && mismatch.Host != t.serverName()
}

func (t Trial) staleECHFault(probe Probe) Fault {
	f := Fault{Code: codeStaleECH, Detail: probe.server() + " rejects the ECH key in the record"}
	if t.lacksPublicName(probe) {
		f.Detail += ", and has no certificate for the public name, so clients cannot retry"
	} else {
		f.Detail += ", and offers another"
	}
	offer := t.echOffers[probe.Address]
	acceptedElsewhere := t.anyProbe(func(other Probe) bool { return other.ECH == dial.ECHAccepted })
	switch {
	case acceptedElsewhere:
		f.Fix = fmt.Sprintf("Give this server the ECH key that the other servers of %s have.", probe.Target)
	case offer.verified && len(offer.list) > 0:
		key := base64.StdEncoding.EncodeToString(offer.list)
		f.Fix = fmt.Sprintf("Give the record ech=%s as the server offers now. svcbproxy publish keeps it current.", key)
	default:
		f.Fix = "Give the record the server's current ECHConfigList. svcbproxy publish keeps it current."
	}
	return f
}

func noECHFault(probe Probe) Fault {
	return Fault{
		Code:   codeECHDisabled,
		Detail: probe.server() + " has no ECH, although the record offers it",
		Fix:    "Turn on TLS 1.3 and ECH there, with the key in the record; or " + removeECH + ".",
	}
}

// askForECHKeys learns what each server offers that has rejected the endpoint's key over TCP.
func (p *Prober) askForECHKeys(ctx context.Context, t Trial) map[netip.AddrPort]echOffer {
	offers := map[netip.AddrPort]echOffer{}
	asked := map[netip.AddrPort]bool{}
	for _, probe := range t.Probes {
		rejected := probe.ECH == dial.ECHRetried || t.lacksPublicName(probe)
		if !rejected || svcb.OverQUIC(probe.Protocol) || asked[probe.Address] {
			continue
		}
		asked[probe.Address] = true
		if offer, ok := p.askForECHKey(ctx, t, probe); ok {
			offers[probe.Address] = offer
		}
	}
	return offers
}

// askForECHKey repeats a probe's handshake up to the rejection, which the dialer does not show.
func (p *Prober) askForECHKey(ctx context.Context, t Trial, probe Probe) (echOffer, bool) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	conn, err := p.dialer.Dial(ctx, p.dialRequest(t, probe.Address.Addr(), bareTCP))
	if err != nil {
		return echOffer{}, false
	}
	defer conn.Close()

	config := &tls.Config{
		ServerName:                     t.serverName(),
		RootCAs:                        p.roots,
		NextProtos:                     []string{probe.Protocol},
		EncryptedClientHelloConfigList: t.Endpoint.ECH,
	}
	verified := !t.lacksPublicName(probe)
	if !verified { // the list then serves only to tell whether the server has ECH at all
		config.EncryptedClientHelloRejectionVerify = func(tls.ConnectionState) error { return nil }
	}
	err = tls.Client(conn.Stream, config).HandshakeContext(ctx)
	rejection, ok := errors.AsType[*tls.ECHRejectionError](err)
	if !ok {
		return echOffer{}, false
	}
	return echOffer{list: rejection.RetryConfigList, verified: verified}, true
}
