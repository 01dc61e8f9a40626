package interop

// The resolvers that run on a developer's machine, and answer some names themselves.

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// publicZone is what dnsmasq forwards to. Its HTTPS records would send each request elsewhere than dnsmasq says.
const publicZone = `
plain.test     A     127.200.0.1
cdn.test       A     127.200.0.2
cdn.test       AAAA  fd00::2
cdn.test       HTTPS 1 . alpn=h2
address.test   CNAME cdn.test
record.test    A     127.200.0.3
record.test    AAAA  fd00::3
record.test    HTTPS 1 cdn.test
listed.test    HTTPS 0 cdn.test
alias.test     CNAME cdn.test
a.wild.test    HTTPS 0 cdn.test
denied.test    HTTPS 0 cdn.test
nulled.test    A     127.200.0.4
nulled.test    HTTPS 0 cdn.test
`

// dnsmasqOptions keep it in the foreground, as the user that starts it, and away from the machine's files.
var dnsmasqOptions = []string{
	"--no-daemon", "--user=", "--group=", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--bind-interfaces",
}

func TestAgreesWithGlibcBehindDnsmasq(t *testing.T) {
	if !enterNamespace(t) {
		return
	}
	l := labtest.New(t)
	l.Zone(publicZone)
	dnsmasq := start(t, "dnsmasq", slices.Concat(dnsmasqOptions, []string{
		"--listen-address=127.0.0.1", fmt.Sprintf("--server=%s#%d", l.DNS.Addr.Addr(), l.DNS.Addr.Port()),
		// Both families, or dnsmasq would cache the public CNAME from the AAAA query, and then follow it for every program.
		"--address=/address.test/127.201.0.1", "--address=/address.test/fd00::201:1", "--host-record=record.test,127.201.0.2",
		"--addn-hosts=" + labtest.File(t, "hosts", "127.201.0.3 listed.test\n127.201.0.4 printer.lan\n"), "--local=/lan/",
		"--cname=alias.test,record.test", "--address=/wild.test/127.201.0.5",
		"--address=/denied.test/", "--address=/nulled.test/#",
	})...)
	dnsmasq.await(`read \S+hosts`)
	m := plainMachine("nameserver 127.0.0.1\nsearch lan\n")
	p := m.startProxy(t)

	for host, want := range map[string]string{
		"plain.test": "127.200.0.1", "address.test": "127.201.0.1", "record.test": "127.201.0.2", "listed.test": "127.201.0.3",
		"alias.test": "127.201.0.2", "printer": "127.201.0.4", "a.wild.test": "127.201.0.5", "denied.test": "", "absent": "",
	} {
		addrs := m.getent(t, host)
		if slices.Contains(addrs, want) != (want != "") {
			t.Errorf("getaddrinfo gives %v for %s", addrs, host)
		}
		addrs = slices.DeleteFunc(addrs, func(addr string) bool { return addr == "fd00::3" }) // forwarded past the override
		for _, tunnel := range []bool{false, true} {
			reached := p.reach(host, tunnel)
			if !agrees(addrs, reached) {
				t.Errorf("%s: reached %q, want one of %v", host, reached, addrs)
			}
		}
	}
	labtest.Contains(t, p.reach("nulled.test", false), "svcbproxy: ", "0.0.0.0")
	for host, reason := range map[string]string{"address.test": "overrides", "record.test": "overrides", "nulled.test": "blocks"} {
		labtest.Contains(t, run(t, "unshare", m.command(t, binary, "resolve", host)...), "the resolver "+reason+" the name")
	}
}

// resolverImage has the binary, and the programs that TestAgreesWithGlibcInDocker runs beside it.
func resolverImage(t *testing.T, name string) string {
	paths := withLibraries(t, "/bin/sh", "/usr/bin/getent", "/usr/bin/curl", "/usr/sbin/dnsmasq", "/usr/sbin/haproxy")
	return importImage(t, name, []string{"PATH=/usr/bin:/usr/sbin"}, append(paths, binary)...)
}

// ownAddressOrigin configures HAProxy to answer with the address that was reached.
const ownAddressOrigin = `global
 maxconn 100
frontend origin
 mode http
 timeout client 10s
 bind :80
 http-request return status 200 content-type text/plain lf-string %[dst]
`

func TestAgreesWithGlibcInDocker(t *testing.T) {
	need(t, "docker", "haproxy", "dnsmasq", "curl")
	_, err := try(t, "docker", "info")
	if err != nil {
		unavailable(t, "a Docker daemon")
	}
	name := fmt.Sprint("svcbproxy-dns-", os.Getpid())
	image := resolverImage(t, name)
	run(t, "docker", "network", "create", "--internal", name)
	t.Cleanup(func() { try(t, "docker", "network", "rm", name) })
	startContainer := func(role, script string, options ...string) {
		// The embedded server forwards to the container's own loopback, so no query leaves it.
		args := []string{"run", "-d", "--name", name + role, "--network", name, "--dns=127.0.0.1"}
		t.Cleanup(func() {
			if t.Failed() {
				t.Log(try(t, "docker", "logs", "--tail=20", name+role))
			}
			try(t, "docker", "rm", "-f", name+role)
		})
		run(t, "docker", slices.Concat(args, options, []string{image, "/bin/sh", "-c", script})...)
	}
	inClient := func(command ...string) string {
		output, _ := try(t, "docker", append([]string{"exec", name + "-client"}, command...)...)
		return output
	}
	reach := func(host string) string {
		return inClient("curl", "-sS", "--max-time", "60", "--noproxy", "", "-x", "127.0.0.1:3128", "http://"+host+"/")
	}

	startContainer("-web", `echo "$CONFIG" >/origin.cfg && exec haproxy -db -f /origin.cfg`, "-e", "CONFIG="+ownAddressOrigin,
		"--network-alias=web", "--network-alias=api.corp.test", "--network-alias=shop.test")
	web := strings.TrimSpace(run(t, "docker", "inspect", "-f", "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}", name+"-web"))
	upstream := fmt.Sprint("dnsmasq ", strings.Join(dnsmasqOptions, " "), " --listen-address=127.0.0.1 --local=/#/",
		" --host-record=outside.test,wiki.corp.test,cdn.test,", web, " --cname=shop.test,cdn.test --dns-rr=cdn.test,65,000100")
	startContainer("-client", upstream+" & exec "+binary+" --admin=off", "--dns-search=corp.test", "--add-host=listed:"+web)
	labtest.Eventually(t, "the containers serve", func() bool {
		return reach(web) == web && inClient("getent", "ahosts", "outside.test") != ""
	})

	// In public, shop.test is a CNAME for a name whose HTTPS record would upgrade the request.
	for _, host := range []string{"web", "web.", "WEB", name + "-web", "api", "shop.test", "listed", "outside.test", "wiki"} {
		labtest.Equal(t, "getaddrinfo for "+host, strings.Join(addressesIn(inClient("getent", "ahosts", host)), " "), web)
		labtest.Equal(t, "the proxy for "+host, reach(host), web)
	}
	for _, host := range []string{"absent", "api.", "absent.test"} {
		labtest.Equal(t, "getaddrinfo for "+host, inClient("getent", "ahosts", host), "")
		labtest.Contains(t, reach(host), "no such host")
	}
}
