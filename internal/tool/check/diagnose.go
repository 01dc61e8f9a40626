package check

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Trial is all the probes of one endpoint. A probe's failure is judged beside the others, which tell a dead address
// from a protocol that is not served, and a stale hint from a fault that every address has.
type Trial struct {
	Endpoint svcbresolve.Endpoint
	Probes   []Probe

	origin    svcbresolve.Origin
	echOffers map[netip.AddrPort]echOffer // of the servers that rejected ECH, where known
}

// A cause is why a probe failed.
type cause int

const (
	noFailure cause = iota
	noAnswer
	protocolNotServed
	badCertificate
	badHandshake
	staleECHKey
	noECHSupport
)

// Diagnose returns the fault that one of the trial's probes shows, if it failed. Probes that fail for one reason give
// equal faults.
func (t Trial) Diagnose(probe Probe) (fault Fault, failed bool) {
	if probe.Works() {
		return Fault{}, false
	}
	if probe.isBlocked() {
		return blockedFault(fmt.Sprintf("%s has the address %s, which blocklists give", probe.Target, probe.Address.Addr())), true
	}
	if t.hintIsToBlame(probe) {
		return t.staleHintFault(probe), true
	}
	return t.describe(probe), true
}

func (t Trial) describe(probe Probe) Fault {
	switch t.causeOf(probe) {
	case protocolNotServed:
		return t.protocolFault(probe)
	case badCertificate:
		return t.certificateFault(probe)
	case badHandshake:
		return t.handshakeFault(probe)
	case staleECHKey:
		return t.staleECHFault(probe)
	case noECHSupport:
		return noECHFault(probe)
	default:
		return t.unreachableFault(probe)
	}
}

func (t Trial) causeOf(probe Probe) cause {
	if probe.Works() {
		return noFailure
	}
	if echCause, ok := t.echCauseOf(probe); ok {
		return echCause
	}
	overQUIC := svcb.OverQUIC(probe.Protocol)
	addressAnswers := t.anyProbe(func(other Probe) bool {
		return other.Address == probe.Address && other.Protocol != probe.Protocol && other.Reachable
	})
	tcpWorks := t.anyProbe(func(other Probe) bool {
		return other.Address == probe.Address && svcb.OverTCP(other.Protocol) && other.err == nil
	})
	// Without a TCP probe or an address that answers, nothing tells a dead server from blocked UDP.
	mayBeBlockedUDP := !t.anyProbe(func(other Probe) bool { return svcb.OverTCP(other.Protocol) || other.Reachable })
	switch {
	case probe.Certificate == certificateInvalid:
		return badCertificate
	case probe.err == nil, probe.errorMentions("no application protocol"): // the server ignored the ALPN id, or refused it
		return protocolNotServed
	case probe.Reachable && !overQUIC && !tcpWorks:
		return badHandshake
	case probe.Reachable, addressAnswers, mayBeBlockedUDP:
		return protocolNotServed
	}
	return noAnswer
}

func (t Trial) anyProbe(matches func(Probe) bool) bool { return slices.ContainsFunc(t.Probes, matches) }

// isExtraHint reports whether a probe goes to a hint that the target's own addresses contradict.
func (t Trial) isExtraHint(probe Probe) bool { return probe.Hint && !t.Endpoint.FromHints }

// hintIsToBlame reports whether a probe would have fared better at the target's own addresses.
func (t Trial) hintIsToBlame(probe Probe) bool {
	ownAddressWorks := t.anyProbe(func(other Probe) bool { return !other.Hint && other.Works() })
	ownAddressFailsAlike := t.anyProbe(func(other Probe) bool {
		isComparable := !other.Hint && !other.Untested && other.Protocol == probe.Protocol
		return isComparable && t.causeOf(other) == t.causeOf(probe)
	})
	return t.isExtraHint(probe) && ownAddressWorks && !ownAddressFailsAlike
}

// clearestFailure returns the probe that best describes an address: one over TCP, which gives a reason where QUIC only
// times out.
func (t Trial) clearestFailure(probe Probe, alike func(Probe) bool) Probe {
	for _, other := range t.Probes {
		if other.Address == probe.Address && svcb.OverTCP(other.Protocol) && !other.Works() && alike(other) {
			return other
		}
	}
	return probe
}

// withSameCause returns the clearest of the probes that failed at the same address for the same reason.
func (t Trial) withSameCause(probe Probe) Probe {
	return t.clearestFailure(probe, func(other Probe) bool { return t.causeOf(other) == t.causeOf(probe) })
}

func (t Trial) staleHintFault(probe Probe) Fault {
	return Fault{
		Code:   codeStaleHint,
		Detail: "a hint does not work: " + t.describe(t.clearestFailure(probe, t.hintIsToBlame)).Detail,
		Fix:    fmt.Sprintf("Make the hints the same as the A and AAAA records of %s, or remove them.", probe.Target),
	}
}

func (t Trial) unreachableFault(probe Probe) Fault {
	correction := "the A and AAAA records of " + probe.Target
	if probe.Hint {
		correction = "the hint"
	}
	if probe.Kind == svcbresolve.KindService {
		correction += " or the record's port"
	}
	return Fault{
		Code:   codeUnreachable,
		Detail: t.withSameCause(probe).Error,
		Fix:    fmt.Sprintf("Start the server at %s and open that port, or correct %s.", probe.Address, correction),
	}
}

func (t Trial) handshakeFault(probe Probe) Fault {
	fix := fmt.Sprintf("Serve TLS 1.2 or later for %s on that port", t.serverName())
	if probe.Kind == svcbresolve.KindService {
		fix += ", or give the record a port that does"
	}
	return Fault{Code: codeTLS, Detail: t.withSameCause(probe).Error, Fix: fix + "."}
}

func (t Trial) certificateFault(probe Probe) Fault {
	probe = t.withSameCause(probe)
	_, wrongName := errors.AsType[x509.HostnameError](probe.err)
	_, unknownIssuer := errors.AsType[x509.UnknownAuthorityError](probe.err)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](probe.err)
	fix := fmt.Sprintf("Serve a trusted certificate for %s.", t.serverName())
	switch {
	case wrongName:
		fix = fmt.Sprintf("Add %s to the certificate: clients check the origin's name, and never the target's. "+
			"If that server is not yours, correct the address or the port.", t.serverName())
	case unknownIssuer:
		fix = "Serve a certificate from a public CA, with its whole chain. For a CA of your own, give its root with --ca-file."
	case isInvalid && invalid.Reason == x509.Expired:
		fix = "Renew the certificate. If its dates are right, set this machine's clock."
	}
	return Fault{Code: codeCertificate, Detail: probe.Error, Fix: fix}
}

func (t Trial) protocolFault(probe Probe) Fault {
	f := Fault{Code: codeALPN, Detail: fmt.Sprintf("%s does not speak %s", probe.server(), probe.Protocol)}
	serve := "Serve " + probe.Protocol + " there"
	if !probe.Reachable {
		transport := "TCP"
		if svcb.OverQUIC(probe.Protocol) {
			transport = "UDP"
		}
		f.Detail = fmt.Sprintf("%s is advertised but not served: %s", probe.Protocol, probe.Error)
		serve = fmt.Sprintf("Open %s port %d and serve %s there", transport, probe.Address.Port(), probe.Protocol)
	}
	if probe.Protocol == "h3" {
		f.Code = codeH3NotServed
	}
	f.Fix = fmt.Sprintf("%s, or %s.", serve, t.alpnCorrection(probe.Protocol))
	return f
}

// alpnCorrection says how to stop advertising a protocol, and leave a valid record.
func (t Trial) alpnCorrection(protocol string) string {
	served := slices.DeleteFunc(slices.Clone(t.Endpoint.ALPN), func(id string) bool {
		return t.anyProbe(func(probe Probe) bool { return probe.Protocol == id && t.causeOf(probe) == protocolNotServed })
	})
	hasDefault := t.origin.Scheme == "https" // http/1.1 is advertised unless the record says otherwise
	switch {
	case t.Endpoint.Kind != svcbresolve.KindService:
		return "publish a record with no-default-alpn, and in alpn the protocols that the server speaks"
	case len(served) == 0 && hasDefault:
		return "give the record no-default-alpn, and in alpn the protocols that the server speaks"
	case len(served) == 0:
		return fmt.Sprintf("replace %s in alpn with a protocol that the server speaks", protocol)
	case !hasDefault:
		return fmt.Sprintf("take %s out of alpn", protocol)
	case slices.Contains(served, "http/1.1"):
		return "give the record alpn=" + strings.Join(served, ",")
	}
	return "give the record alpn=" + strings.Join(served, ",") + " no-default-alpn"
}

// serverName returns the name that the endpoint's certificate must have.
func (t Trial) serverName() string {
	// No certificate can name resolver.arpa, under which a resolver designates its encrypted forms (RFC 9462 §6.3).
	if t.origin.Scheme == svcb.SchemeDNS && t.origin.Host == "resolver.arpa" {
		return t.Endpoint.Target
	}
	return t.origin.Host
}
