package compat

import "slices"

type flagKind int

const (
	switchFlag flagKind = iota // takes no value, or one after "="
	valueFlag                  // takes one value
	listFlag                   // takes a value, and repeats
)

const badAddress = "no:such:address"

// A pinnedFlag is a flag with values that it takes, and one that it refuses. Files are those of releasedFiles.
// The refused value shows that the flag is read. It is nonsense, so that a later release is free to accept more.
type pinnedFlag struct {
	name    string
	kind    flagKind
	good    []string
	bad     []string // none if any text will do
	choices []string
}

func aSwitch(name string) pinnedFlag {
	return pinnedFlag{name: name, kind: switchFlag, good: []string{"true"}, bad: []string{"maybe"}}
}

func aText(name, good string) pinnedFlag {
	return pinnedFlag{name: name, kind: valueFlag, good: []string{good}}
}

func aValue(name, good, bad string) pinnedFlag {
	return pinnedFlag{name: name, kind: valueFlag, good: []string{good}, bad: []string{bad}}
}

func aChoice(name string, choices ...string) pinnedFlag {
	f := aValue(name, choices[0], "neither")
	f.choices = choices
	return f
}

// aList has its bad item before a good one, where a flag that kept only its last value would lose it.
func aList(name, first, second, bad string) pinnedFlag {
	return pinnedFlag{name: name, kind: listFlag, good: []string{first, second}, bad: []string{bad, second}}
}

func aHostList(name string) pinnedFlag { return aList(name, "a.test", "*.b.test", "a..test") }

func aNetworkList(name string) pinnedFlag { return aList(name, "127.0.0.0/8", "::1", "127.0.0.1/99") }

func aDuration(name string) pinnedFlag { return aValue(name, "20s", "soon") }

func aNumber(name string) pinnedFlag { return aValue(name, "8192", "many") }

// serveFlags are also the variables and the YAML keys.
var serveFlags = []pinnedFlag{
	aValue("config", "small.yaml", "missing"),
	aList("listen", "127.0.0.1:0", "127.0.0.1:0", badAddress),
	aChoice("upgrade", "auto", "redirect", "originate", "off"),
	aHostList("no-svcb"),
	aList("scheme", "5432=postgresql", "853=dot", "port=dot"),
	aList("ca-file", "roots.pem", "ca/ca.pem", "missing"),

	aList("dns", "off", "corp.test=off", "ftp://dns.test"),
	aValue("records", "local.zone", "missing"),
	aSwitch("dns-discover"),
	aDuration("record-wait"),
	aDuration("dns-timeout"),
	aDuration("serve-stale"),
	aValue("dns-cache", "8", "many"),

	aNetworkList("clients"),
	aValue("htpasswd", "htpasswd", "missing"),
	aNumber("client-connections"),
	aNumber("client-rate"),
	aNetworkList("proxy-protocol"),

	aList("listen-tls", "127.0.0.1:0", "127.0.0.1:0", badAddress),
	aValue("tls-cert", "cert.pem", "missing"),
	aValue("tls-key", "key.pem", "missing"),
	aValue("tls-client-ca", "roots.pem", "missing"),
	aChoice("tls-client-auth", "require", "optional"),
	aSwitch("http3"),
	aSwitch("doh"),

	aHostList("allow"),
	aHostList("deny"),
	aList("allow-file", "allowed.txt", "listed.txt", "missing"),
	aList("deny-file", "denied.txt", "listed.txt", "missing"),
	aValue("smokescreen-acl", "acl.yaml", "missing"),
	aChoice("unmatched", "auto", "allow", "deny", "report"),
	aChoice("private", "auto", "allow", "deny"),
	aNetworkList("allow-net"),
	aNetworkList("deny-net"),

	aValue("parent", "http://user:password@parent.test:3128", "ftp://parent.test"),
	aHostList("parent-bypass"),
	aList("source", "127.0.0.1", "::1", "127.0.0.1/99"),
	aChoice("ip-family", "auto", "prefer-ipv4", "ipv4", "ipv6"),

	aHostList("pac-bypass"),
	aHostList("intercept"),
	aValue("intercept-ca", "ca", ""),

	aValue("admin", "127.0.0.1:0", badAddress),
	aValue("admin-token", adminToken, ""),
	aValue("access-log", "access.log", "missing/access.log"),
	aNumber("history"),
	aSwitch("pprof"),

	aNumber("max-connections"),
	aNumber("max-head"),
	aDuration("handshake-timeout"),
	aDuration("connect-timeout"),
	aDuration("attempt-delay"),
	aDuration("idle-timeout"),
	aDuration("drain-delay"),
	aDuration("drain-timeout"),
}

func ofServe(names ...string) []pinnedFlag {
	return slices.DeleteFunc(slices.Clone(serveFlags), func(f pinnedFlag) bool {
		return !slices.Contains(names, f.name)
	})
}

// A pinnedCommand is a command with flags that can all be given together.
type pinnedCommand struct {
	name     string
	operands []string
	flags    []pinnedFlag
	accepted []pinnedFlag // further flags, not all of whose values the command examines
	exitCode int          // with good values
}

// pinnedCommands lacks serve and demo, which have tests of their own. Nothing answers at closedAddr.
func pinnedCommands(closedAddr string) []pinnedCommand {
	lookup := ofServe("dns", "dns-discover", "dns-timeout", "records", "ca-file", "config")
	publish := append([]pinnedFlag{
		aSwitch("once"),
		aSwitch("dry-run"),
		aList("source", "_1._db.a.test SVCB db.json", "_2._db.a.test SVCB db.json", "a.test"),
		aValue("concurrency", "2", "many"),
		aDuration("timeout"),
	}, lookup...)
	return []pinnedCommand{
		{name: "config check", flags: serveFlags},
		{name: "resolve", operands: []string{"https://local.test"}, flags: append([]pinnedFlag{aSwitch("json")}, lookup...)},
		{
			name: "check", operands: []string{"https://nowhere.test"}, exitCode: exitFailed,
			flags: append([]pinnedFlag{aSwitch("json"), aDuration("timeout")}, lookup...),
		},
		{name: "convert", operands: []string{"local.zone"}, flags: []pinnedFlag{
			aChoice("to", "zone", "alt-svc", "json"),
			aValue("origin", "https://local.test", "https://"),
		}},
		{name: "publish", flags: append([]pinnedFlag{
			aValue("zone-file", "new.zone", "missing/new.zone"),
			aText("reload-command", "exit 0"),
		}, publish...)},
		{name: "publish", accepted: publish, exitCode: exitFailed, flags: []pinnedFlag{
			aValue("update", closedAddr, "127.0.0.1:port"),
			aValue("tsig-key", "tsig.key", "missing"),
			aValue("zone", "a.test", "a..test"),
		}},
		{name: "policy test", operands: []string{"https://allowed.test"}, accepted: serveFlags, flags: []pinnedFlag{
			aValue("client", "127.0.0.1", badAddress),
			aText("user", "alice"),
			aText("role", "ci"),
			aSwitch("name-only"),
		}},
		{name: "ca", flags: ofServe("intercept-ca", "config")},
		{name: "health", exitCode: exitFailed, flags: append(ofServe("config"), aValue("admin", closedAddr, badAddress))},
	}
}
