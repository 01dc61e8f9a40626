package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

type command struct {
	name, usage, summary string
	examples             []string
	run                  func(*invocation, context.Context) error
}

func commands() []command {
	return []command{
		{"serve", "[flags]", "run the proxy (the default)", []string{
			"svcbproxy", "svcbproxy --records dev.zone", "svcbproxy --dns https://dns.example/dns-query",
			"svcbproxy --listen 0.0.0.0:3128 --clients 10.0.0.0/8 --allow '*.example.com'",
		}, (*invocation).serve},
		{"demo", "[--once]", "run DNS, origins and the proxy on loopback, and show real requests", []string{"svcbproxy demo"}, (*invocation).demo},
		{"resolve", "URL [flags]", "explain the look-up, and list the endpoints in dialling order", []string{
			"svcbproxy resolve https://example.com", "svcbproxy resolve postgresql://db.example:5432 --json",
		}, (*invocation).resolve},
		{"check", "URL [flags]", "connect to every endpoint, and report what is wrong with the records", []string{"svcbproxy check https://example.com"}, (*invocation).check},
		{"convert", "--to zone|alt-svc|json [--origin URL] [FILE]", "convert among zone records, Alt-Svc and origin-svcb JSON", []string{
			`echo 'h3=":443"; ma=3600' | svcbproxy convert --to zone --origin https://example.com`, "svcbproxy convert --to json example.zone",
		}, (*invocation).convert},
		{"publish", "[flags] URL...", "keep origins' HTTPS records in DNS, from their origin-svcb documents", []string{
			"svcbproxy publish --once https://example.com",
			"svcbproxy publish --zone-file https.zone --reload-command 'rndc reload' https://example.com",
			"svcbproxy publish --update 127.0.0.1:53 --tsig-key factory.key https://example.com",
		}, (*invocation).publish},
		{"config check", "[flags] [FILE]", "report what is wrong with a configuration, without starting", []string{"svcbproxy config check gateway.yaml"}, (*invocation).configCheck},
		{"policy test", "URL [flags]", "print the decision for a client and a URL, and the rule behind it", []string{
			"svcbproxy policy test --config gateway.yaml --client 10.1.2.3 --user ci https://example.com",
		}, (*invocation).policyTest},
		{"ca", "[flags]", "print the interception CA, and how to trust it", []string{"svcbproxy ca > svcbproxy-ca.pem"}, (*invocation).ca},
		{"health", "[flags]", "ask a running proxy whether it is ready, for a container's health check", []string{"svcbproxy health"}, (*invocation).health},
		{"version", "", "print the version", []string{"svcbproxy version"}, (*invocation).version},
	}
}

func writeOverview(w io.Writer, all []command) {
	fmt.Fprint(w, "svcbproxy is a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460).\n\nUsage: svcbproxy [COMMAND] [flags]\n\nCommands:\n")
	for _, c := range all {
		fmt.Fprintf(w, "  %-14s%s\n", c.name, c.summary)
	}
	fmt.Fprint(w, `
Examples:
  svcbproxy                                       listen on 127.0.0.1:3128
  curl -x 127.0.0.1:3128 https://example.com/     use it, also as socks5h://127.0.0.1:3128
  svcbproxy demo                                  see it work, with no network

"svcbproxy help COMMAND" lists a command's flags; "svcbproxy help serve" lists the proxy's.
`)
}

func (c command) writeHelp(w io.Writer, flags config.Flags) {
	fmt.Fprintf(w, "Usage: svcbproxy %s %s\n\n%s%s.\n\nExamples:\n", c.name, c.usage, strings.ToUpper(c.summary[:1]), c.summary[1:])
	for _, example := range c.examples {
		fmt.Fprintln(w, " ", example)
	}
	flags.WriteHelp(w)
	if flags.Find("listen") != nil {
		fmt.Fprintln(w, "\nEach flag of serve is also a key in the YAML file and an SVCBPROXY_* variable. A flag beats a variable beats the file.")
	}
}
