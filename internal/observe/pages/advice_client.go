package pages

import (
	"errors"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// This file has the failures that are about the client or its request, wherever that was going.

func (f facts) badRequest() advice {
	switch {
	case errors.Is(f.failure, fault.ErrNotASite):
		return lead("This port is a proxy, not a web site").try(
			step{Text: "Enter this host and port in your browser's proxy settings."},
			step{Text: "Or give the browser this address, with the path `/proxy.pac`, as its automatic proxy configuration."},
		)
	case f.Entry.Route.Endpoint != nil:
		return lead("The proxy could not read all that your browser sent").try(step{Text: "Go back, and send it again."})
	}
	return lead("The proxy cannot understand this request").try(step{Text: "Check the address. The details below say what is wrong."})
}

func (f facts) misdirected() advice {
	if f.Entry.Door == journal.DoorTransparent {
		return lead("This port takes only connections that were meant for a site").
			try(step{Text: "Open the site by its name. In the browser's proxy settings, give the proxy's ordinary port."}, f.askOperator())
	}
	return lead("The request for %s came over a connection to another site", f.host).
		try(step{Text: "Reload the page. If that does not help, restart the browser, which closes its connections."})
}

func (f facts) unsupported() advice {
	if f.says("HTTP/3") {
		return lead("Over HTTP/3, this proxy carries only tunnels").try(step{Text: "Make your client use HTTP/2 or HTTP/1.1 to the proxy."})
	}
	return lead("The proxy fetches only http and https addresses").try(step{Text: "Open this address with a program for its protocol."})
}

func (f facts) unauthenticated() advice {
	logIn := step{Text: "Reload the page, and give your user name and password for the proxy."}
	if f.Tunnelled {
		logIn.Text = "Restart the browser, so that it connects and logs in to the proxy anew."
	}
	switch {
	case f.failure.Setting == access.SettingClientCA:
		return lead("This proxy needs a client certificate").try(
			step{Text: "Install a certificate for this proxy in your browser, and restart the browser."},
			f.operator("The certificate must come from an issuer in the proxy's `--tls-client-ca`.", ""),
			f.askOperator(),
		)
	case errors.Is(f.failure, access.ErrNoPassword):
		return lead("This proxy needs a user name and password").try(logIn)
	}
	return lead("The proxy did not accept that user name and password").
		try(logIn, f.operator("The users are in the proxy's `--htpasswd` file.", ""), f.askOperator())
}

func (f facts) limited() advice {
	limits := f.Setup.Limits
	raise := func(limit int) step { return f.flag("To double the limit", "--"+f.failure.Setting, 2*limit) }
	switch {
	case f.failure.Setting == access.SettingMaxConnections:
		return lead("The proxy has as many connections open as it may").try(tryLater, raise(limits.Total))
	case f.failure.Setting == access.SettingClientConnections:
		return lead("Your address has as many connections to the proxy as it may").
			try(step{Text: "Close some tabs or programs that use the proxy, and try again."}, raise(limits.PerClient))
	case f.failure.Setting == access.SettingClientRate:
		return lead("Your address opens connections faster than the proxy allows").try(tryLater, raise(limits.Rate))
	case f.failure.Kind == fault.RateLimited:
		return lead("Too many wrong passwords have come from your address").try(step{Text: "Wait a minute, and then log in again."})
	case errors.Is(f.failure, dnscache.ErrBusy):
		return lead("The proxy is waiting for too many DNS answers").try(tryLater)
	}
	return lead("The proxy has run out of sockets").
		try(tryLater, f.operator("If it happens again, raise the system's limit on the proxy's open files.", ""))
}

func (f facts) idle() advice {
	return lead("The request for %s stood still for so long that the proxy gave up", f.host).
		try(tryLater, f.flag("To wait twice as long", "--idle-timeout", 2*f.Setup.IdleTimeout))
}
