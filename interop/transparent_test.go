package interop

import (
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// routedNetwork puts a router between a client and the test's own namespace, where the origins are. Those have no route
// back to the client, so it reaches them only through a proxy on the router.
const routedNetwork = `
	mount -n -t tmpfs none /run
	ip netns add router
	ip netns add client
	on() { machine=$1; shift; nsenter --net=/run/netns/$machine "$@"; }
	no_dad='echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad'
	sh -c "$no_dad"
	on router sh -c "$no_dad"
	on client sh -c "$no_dad"
	on router sh -c 'echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding'
	ip link add eth0 type veth peer wan0 netns router
	on router ip link add lan0 type veth peer eth0 netns client
	up='ip link set lo up && ip addr add $1/24 dev $0 && ip addr add $2/64 dev $0 && ip link set $0 up'
	sh -c "$up" eth0 10.9.0.2 fd00:9::2
	on router sh -c "$up" wan0 10.9.0.1 fd00:9::1
	on router sh -c "$up" lan0 192.168.1.1 fd00:1::1
	on client sh -c "$up" eth0 192.168.1.2 fd00:1::2
	on client ip route add default via 192.168.1.1
	on client ip route add default via fd00:1::1
	install -m 755 "$0" /run/svcbproxy
	install -m 644 "$1" /run/ca.pem`

const (
	originV4, originV6 = "10.9.0.2", "fd00:9::2"
	proxyUID           = "65534"
)

// A namespace is a machine of routedNetwork.
type namespace string

const routerMachine, clientMachine namespace = "router", "client"

// command returns the arguments of nsenter that run a shell command on the machine.
func (n namespace) command(format string, args ...any) []string {
	return []string{"--net=/run/netns/" + string(n), "bash", "-c", fmt.Sprintf(format, args...)}
}

// prints returns what a shell command has printed, whether or not it failed.
func (n namespace) prints(t *testing.T, format string, args ...any) string {
	output, _ := try(t, "nsenter", n.command(format, args...)...)
	return output
}

// curl fetches a URL from an address, whatever its host.
func (n namespace) curl(t *testing.T, url, address string) string {
	return n.prints(t, "curl -sS --max-time 60 --cacert /run/ca.pem --connect-to '::%s' '%s'", net.JoinHostPort(address, ""), url)
}

// A recipe is a section of docs/transparent.md.
type recipe string

var nftBlock = regexp.MustCompile("(?s)```nft\n(.*?)```")

func recipeOf(t *testing.T, page, heading string) recipe {
	_, section, found := strings.Cut(page, "\n## "+heading+"\n")
	labtest.Equal(t, "the page has "+heading, found, true)
	section, _, _ = strings.Cut(section, "\n## ")
	return recipe(section)
}

// follow carries the recipe out on the router. The proxy runs as an ordinary user with the given capability, if any.
func (r recipe) follow(t *testing.T, capability string) *process {
	t.Chdir(t.TempDir())
	local := strings.NewReplacer(`"svcbproxy"`, proxyUID, "9.9.9.9", originV4, "sudo -u svcbproxy ", "", "sudo ", "")
	text := local.Replace(string(r))
	if rules := nftBlock.FindStringSubmatch(text); rules != nil {
		labtest.Check(t, os.WriteFile("svcbproxy.nft", []byte(rules[1]), 0o600))
	}
	t.Cleanup(func() { run(t, "nsenter", routerMachine.command("cd /; nft flush ruleset")...) })
	lines := shellLines(text)
	for _, line := range lines[:len(lines)-1] {
		run(t, "nsenter", routerMachine.command("%s", line)...)
	}

	drop := "setpriv --clear-groups --regid " + proxyUID + " --reuid " + proxyUID
	if capability != "" {
		drop += fmt.Sprintf(" --inh-caps +%s --ambient-caps +%[1]s", capability)
	}
	p := start(t, "nsenter", routerMachine.command("cd /; exec %s /run/%s", drop, lines[len(lines)-1])...)
	p.await(`policy +by default`)
	return p
}

// TestTransparentRecipes follows docs/transparent.md. It needs the real root, since the proxy runs as another user.
func TestTransparentRecipes(t *testing.T) {
	need(t, "unshare", "nsenter", "setpriv", "ip", "nft", "curl", "dnsmasq")
	if os.Getenv(binaryVariable) == "" {
		runAgainUnshared(t, nil)
		return
	}
	text, err := os.ReadFile("../docs/transparent.md")
	labtest.Check(t, err)
	page := string(text)
	setUpRoutedNetwork(t)

	for _, fastPath := range []bool{true, false} {
		t.Setenv("SVCBPROXY_NO_FAST_PATH", fmt.Sprint(!fastPath))
		t.Run(fmt.Sprint("REDIRECT, fast path ", fastPath), func(t *testing.T) {
			p := recipeOf(t, page, "On a router, with REDIRECT").follow(t, "")
			labtest.Contains(t, p.printed(), "TPROXY needs CAP_NET_RAW")
			checkDivertedClient(t, p, clientMachine)
		})
		t.Run(fmt.Sprint("TPROXY, fast path ", fastPath), func(t *testing.T) {
			t.Cleanup(func() {
				routerMachine.prints(t, "for v in -4 -6; do ip $v rule del table 100; ip $v route flush table 100; done")
			})
			p := recipeOf(t, page, "On a router, with TPROXY").follow(t, "net_raw")
			labtest.Contains(t, p.printed(), "REDIRECT or TPROXY")
			checkDivertedClient(t, p, clientMachine)

			labtest.Check(t, p.Process.Signal(syscall.SIGKILL))
			<-p.exited
			labtest.Contains(t, clientMachine.curl(t, "http://plain.test/", originV4), "curl: (7)")
		})
	}
	t.Setenv("SVCBPROXY_NO_FAST_PATH", "false")

	t.Run("one machine", func(t *testing.T) {
		checkDivertedClient(t, recipeOf(t, page, "On one machine").follow(t, ""), routerMachine)
	})
	t.Run("DNS", func(t *testing.T) {
		p := recipeOf(t, page, "By DNS").follow(t, "net_bind_service")
		for _, router := range []string{"192.168.1.1", "fd00:1::1"} {
			checkNames(t, p, clientMachine, router)
			labtest.Contains(t, clientMachine.curl(t, "http://self.test/", router), "is the proxy itself")
		}
	})
	t.Run("the proxy is not exempt", func(t *testing.T) {
		rules := strings.ReplaceAll(string(recipeOf(t, page, "On one machine")), `meta skuid != "svcbproxy"`, "")
		checkLoopsAreRefused(t, recipe(rules).follow(t, ""))
	})
	t.Run("TPROXY to loopback without clients", func(t *testing.T) {
		toLoopback := strings.NewReplacer(
			"tproxy to :3130", "tproxy ip to 127.0.0.1:3130",
			":3130 --clients 192.168.1.0/24 --clients fd00:1::/64", "127.0.0.1:3130",
		)
		recipe(toLoopback.Replace(string(recipeOf(t, page, "On a router, with TPROXY")))).follow(t, "net_raw")
		labtest.Contains(t, clientMachine.curl(t, "http://plain.test/", originV4), "192.168.1.2 is another machine")
	})
}

// setUpRoutedNetwork also starts the origins and their DNS, and sets the variables that point the proxy at them.
func setUpRoutedNetwork(t *testing.T) {
	run(t, "ip", "link", "set", "lo", "up")
	l := labtest.New(t)
	run(t, "sh", "-ec", routedNetwork, binary, l.CAFile())

	l.Origin(&lab.Origin{Name: "port 80", Listen: ":80", Plain: true})
	l.Origin(&lab.Origin{Name: "port 443", Listen: ":443"})
	l.Origin(&lab.Origin{Name: "port 8443", Listen: ":8443"})
	_, err := l.ServeTCP(":25", func(conn *net.TCPConn) { io.WriteString(conn, "220 hello\n") })
	labtest.Check(t, err)
	l.Zone(`plain.test A %[1]s
		service.test HTTPS 1 . port=8443
		service.test AAAA %[2]s
		self.test A 10.9.0.1`, originV4, originV6)
	upstream := fmt.Sprintf("--server=127.0.0.1#%d", l.DNS.Addr.Port())
	start(t, "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", upstream).await("using nameserver")

	for name, value := range map[string]string{
		"DNS": originV4, "RECORD_WAIT": labtest.Patience.String(), "DNS_TIMEOUT": labtest.Patience.String(),
		"CA_FILE": "/run/ca.pem", "ALLOW_NET": "10.9.0.0/24,fd00:9::/64", "DENY": "denied.test", "ACCESS_LOG": "-",
	} {
		t.Setenv("SVCBPROXY_"+name, value)
	}
}

// checkNames dials one address, under several names.
func checkNames(t *testing.T, p *process, client namespace, address string) {
	for url, want := range map[string]string{
		"http://plain.test/":    "port 80\n",
		"https://plain.test/":   "port 443\n",
		"https://service.test/": "port 8443\n",
		"http://service.test/":  "port 8443\n",
		"http://denied.test/":   "denied.test:80 is denied by policy",
		"https://denied.test/":  "alert access denied",
	} {
		labtest.Contains(t, client.curl(t, url, address), want)
	}
	p.await(`"door":"transparent".*"origin":"service.test:443"`)
}

// checkDivertedClient checks a client whose connections a firewall sends to the proxy, over IPv4 and IPv6.
func checkDivertedClient(t *testing.T, p *process, client namespace) {
	for _, nobody := range []string{"10.9.0.99", "fd00:9::99"} {
		checkNames(t, p, client, nobody)
	}
	for _, origin := range []string{originV4, originV6} {
		nameless := client.prints(t, "curl -sSk --max-time 60 'https://%s/'", net.JoinHostPort(origin, "443"))
		labtest.Equal(t, "with no name", nameless, "port 443\n")
		labtest.Equal(t, "the greeting", client.prints(t, "timeout 60 head -1 </dev/tcp/%s/25", origin), "220 hello\n")
		p.await(`"door":"transparent".*"origin":"` + regexp.QuoteMeta(net.JoinHostPort(origin, "25")))

		quic := client.prints(t, "exec 3<>/dev/udp/%s/443; echo >&3 && read -t 60 -u 3", origin)
		refusals := []string{"Connection refused", "Operation not permitted"} // by a router, and by the machine itself
		if !slices.ContainsFunc(refusals, func(text string) bool { return strings.Contains(quic, text) }) {
			t.Errorf("UDP to port 443 of %s was not refused: %q", origin, quic)
		}
	}
}

// checkLoopsAreRefused checks a proxy whose own connections the firewall sends back to it.
func checkLoopsAreRefused(t *testing.T, p *process) {
	labtest.Contains(t, routerMachine.curl(t, "http://plain.test/", originV4), "exempt the proxy's user")
	labtest.Contains(t, routerMachine.curl(t, "https://service.test/", originV6), "curl: (35)")
	p.await(`"outcome":"loop".*own connection to \[fd00:9::2\]:8443`)
	routerMachine.prints(t, "true </dev/tcp/%s/25", originV4)
	p.await(`"outcome":"loop".*own connection to 10.9.0.2:25`)
}
