package pages

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

// This file has the failures of a server, or of the way to it.

func (f facts) unreachable() advice {
	switch {
	case f.attempt == nil: // it had connected
		return lead("The proxy lost its connection to %s", f.server()).because(f.routeContext()).try(tryLater)
	case f.routed():
		return f.targetIsDown()
	}
	a := f.leadOfUnreachable()
	switch {
	case f.failure.Kind == fault.Refused && f.attempt.Addr.IsLoopback() && f.Local:
		a = lead("Nothing listens at %s, on this machine", f.attempt.Authority()).
			try(step{Text: fmt.Sprintf("Start the server of %s there, and reload the page.", f.host)})
	case fault.NoLocalRoute(f.failure):
		a = a.try(f.operator("Check this machine's network, and `--source` if the proxy has that flag.", ""), f.askOperator())
	default:
		a = a.try(step{Text: "The site may be down. Try again in a moment."})
	}
	return a.because(f.recordContext()...).try(f.checkEndpoints(), f.ignoreRecord())
}

func (f facts) leadOfUnreachable() advice {
	switch {
	case f.failure.Kind == fault.Refused:
		return lead("%s refused the connection", f.server())
	case f.failure.Kind == fault.NoRoute:
		return lead("The proxy has no way to reach %s", f.server())
	case f.says("TLS handshake"):
		return lead("%s took the connection, but did not answer the TLS handshake", f.server())
	}
	return lead("The proxy got no answer when it tried to reach %s", f.server())
}

// targetIsDown is for a route, whose page waits for the target.
func (f facts) targetIsDown() advice {
	a := f.leadOfUnreachable().because(f.routeContext()).
		try(f.operator("Check that the server runs, and that this machine can reach it.", ""))
	refused := f.failure.Kind == fault.Refused
	switch {
	case refused && f.Local:
		target := f.attempt.Endpoint
		a = lead("Nothing listens on port %d", target.Port)
		if target.Target != routing.Localhost { // a server on ::1 does listen, though a route to 127.0.0.1 misses it
			a = lead("Nothing listens on port %d of %s", target.Port, target.Target)
		}
		a = a.because(f.routeContext()).try(
			step{Text: "Start the server."},
			step{Text: "If it runs already, it listens at another address or port. Put that in the proxy's `--route`."},
		)
	case refused:
		a = lead("Nothing listens on the port that serves %s", f.host)
	}
	a.Waits = true
	return a.try(f.askOperator())
}

func (f facts) routeContext() string {
	return when(f.routed() && f.Local, fmt.Sprintf("The proxy routes %s to %s.", f.host, f.Entry.RoutedTo))
}

// recordContext says what a route or an HTTPS record has done to the request, if anything.
func (f facts) recordContext() []string {
	var diverted string
	if f.diverted() && f.Local {
		e := f.attempt.Endpoint
		diverted = fmt.Sprintf("The site's HTTPS record leads to %s, port %d.", e.Target, e.Port)
	}
	const upgraded = "You asked for http. The proxy tried only https, because the site has an HTTPS record."
	return []string{f.routeContext(), when(f.upgraded(), upgraded), diverted, f.echContext()}
}

func (f facts) echContext() string {
	const text = "The record asks for Encrypted Client Hello (ECH), so the proxy tries only the servers that the record lists."
	return when(f.requiresECH() && f.Local, text)
}

// checkEndpoints offers svcbproxy check where that would repeat the proxy's attempts. It always speaks TLS, and knows
// nothing of routes and parents.
func (f facts) checkEndpoints() step {
	text := "Test each of the site's endpoints:"
	if f.Setup.OwnRoots {
		text = "Test each of the site's endpoints, adding the proxy's own `--ca-file` to this:"
	}
	return when(f.hasRecord() && !f.Setup.HasParent, f.command(text, "check"))
}

// ignoreRecord offers --no-svcb where that gives the request a way which it has not had. Otherwise the proxy has tried the
// host's own address already, or there is none.
func (f facts) ignoreRecord() step {
	if f.upgraded() {
		return f.stayOnHTTP()
	}
	const purpose = "To ignore the record and connect without ECH, which shows the site's name to the network"
	return when(f.requiresECH() && f.hasOwnAddress(), f.flag(purpose, "--no-svcb", f.host))
}

func (f facts) stayOnHTTP() step {
	possible := f.hasOwnAddress() && !f.Setup.refusesCleartext(f.Entry.Rule)
	return when(possible, f.flag("To ignore the record and try http, without encryption", "--no-svcb", f.host))
}

func (f facts) badCertificate() advice {
	_, wrongName := errors.AsType[x509.HostnameError](f.failure)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](f.failure)
	_, unknownIssuer := errors.AsType[x509.UnknownAuthorityError](f.failure)
	a := lead("The proxy could not verify the certificate of %s", f.server())
	var mend step
	switch {
	case wrongName && f.says("rejected the ECH key"):
		a = lead("%s rejected the ECH key in its own HTTPS record", f.server())
	case wrongName:
		a = lead("%s showed a certificate for another name", f.server())
	case isInvalid && invalid.Reason == x509.Expired:
		a = lead("The certificate of %s has expired, or is not valid yet", f.server())
		mend = f.operator("Check this machine's clock against the dates below.", "")
	case unknownIssuer:
		a = lead("The proxy does not trust the issuer of the certificate that %s showed", f.server())
		const purpose = "If you know the issuer and trust it for every site, save its certificate as issuer.pem. Then, in that folder"
		mend = f.flag(purpose, "--ca-file", "issuer.pem")
	}
	return a.because(f.recordContext()...).try(mend, f.tellOwner(), f.checkEndpoints(), f.ignoreRecord(), f.askOperator())
}

// tellOwner is for a fault that only the server can mend.
func (f facts) tellOwner() step {
	if f.routed() {
		return f.operator("Look at the server's own settings and output.", "")
	}
	return step{Text: "Tell the site's owner, and give them the details below."}
}

func (f facts) badHandshake() advice {
	a := lead("The TLS handshake with %s failed", f.server())
	var mend step
	if f.says("does not speak TLS") {
		a = lead("%s does not speak TLS on that port", f.server())
		mend = f.reroute("If the server speaks plain http", routing.HTTP)
	}
	return a.because(f.recordContext()...).try(mend, f.tellOwner(), f.checkEndpoints(), f.ignoreRecord(), f.askOperator())
}

// reroute offers the request's route with another scheme, if it has a route and that has not the scheme already.
func (f facts) reroute(condition, scheme string) step {
	route, found := f.Setup.routeFor(f.Entry.Origin)
	if !found || route.Target.Scheme == scheme {
		return step{}
	}
	value := fmt.Sprintf("%s=%s://%s", route.Name, scheme, route.Target.Authority())
	return f.operator(condition+", change the route to:", "--route "+shell.Quote(value))
}

func (f facts) parentFailed() advice {
	wrongHTTPLogin := f.says("wants other credentials") || f.says("wants credentials") || f.says("the parent answered 407")
	wrongSOCKSLogin := f.says("authentication failed") || f.says("no acceptable authentication")
	socksReply := f.says(": unknown error ") // which is how x/net reports each reply code
	switch {
	case f.says("only Basic is supported"):
		return lead("The next proxy on the way wants a kind of login that this proxy does not have").
			try(f.operator("Have the parent accept Basic, or put a relay that speaks its scheme in between.", ""), f.askOperator())
	case wrongHTTPLogin, wrongSOCKSLogin:
		return lead("The next proxy on the way did not let this proxy log in").
			try(f.operator("Check the user name and password in the parent's URL.", ""), f.askOperator())
	case f.says("the parent answered"), socksReply:
		return lead("The next proxy on the way did not connect to %s", f.host).
			try(step{Text: "Check the address, or try again in a moment."}, f.operator("The parent's own log may say why.", ""))
	}
	return lead("The proxy could not use the next proxy on the way").
		try(f.operator("Check that the parent proxy runs, and that its URL has the right scheme, host and port.", ""), f.askOperator())
}

func (f facts) badResponse() advice {
	if f.attempt != nil { // while dialling, only a parent can hang up
		return f.parentFailed()
	}
	a := lead("The answer from %s is not one that the proxy can pass on", f.server())
	switch {
	case f.says("tls: certificate required"):
		return lead("%s wants a client certificate, which the proxy cannot show", f.server()).because(f.recordContext()...).
			try(f.withClientCertificate(), f.askOperator())
	case f.failure.Kind == fault.Terminated:
		a = lead("The connection to %s ended without an answer", f.server()).try(when(!f.sentForm(), tryLater))
		a.Waits, a.HungUp = f.routed(), true
	}
	return a.because(f.routeContext()).try(f.tellOwner(), f.reroute("If the server speaks https", routing.HTTPS), f.askOperator())
}

// withClientCertificate says how the browser gets to make the handshake itself.
func (f facts) withClientCertificate() step {
	switch {
	case f.routed():
		return f.operator("Make the server stop asking for one, or reach it without the route.", "")
	case f.upgraded():
		return step{Text: "Open the address with `https://`, so that the browser can show its own."}
	}
	return f.operator("Take the host out of `--intercept`, so that the browser can show its own.", "")
}
