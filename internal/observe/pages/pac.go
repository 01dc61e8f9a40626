package pages

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// pacTemplate never resolves a name, which would leak it, and has no DIRECT to fall back on, which would skip policy.
const pacTemplate = `function FindProxyForURL(url, host) {
  host = host.toLowerCase().replace(/^\[|\]$|\.$/g, "");
  var given = /^[a-z]+:\/\/[^\/?#]*:(\d+)(?:[\/?#]|$)/i.exec(url);
  var port = given ? Number(given[1]) : /^(https|wss):/i.test(url) ? 443 : 80;
  var ipv4 = /^\d+(\.\d+){3}$/.test(host);
  var ipv6 = host.indexOf(":") >= 0 && typeof isInNetEx == "function";
%s  return %q;
}
`

// PAC returns a proxy auto-configuration file that sends everything to proxy, such as "PROXY 127.0.0.1:3128", except
// what bypass lists. Normal hosts hold nothing that needs escaping in JavaScript.
func PAC(proxy string, bypass *hostname.Bypass) string {
	var conditions []string
	bypass.Hosts.Each(func(host string, port uint16, wildcard bool) {
		conditions = append(conditions, hostCondition(host, port, wildcard))
	})
	for _, network := range bypass.Networks {
		conditions = append(conditions, networkCondition(network))
	}
	slices.Sort(conditions)
	var lines strings.Builder
	for _, condition := range conditions {
		fmt.Fprintf(&lines, "  if (%s) return \"DIRECT\";\n", condition)
	}
	return fmt.Sprintf(pacTemplate, lines.String(), proxy)
}

// hostCondition returns the JavaScript expression that matches a host pattern.
func hostCondition(host string, port uint16, wildcard bool) string {
	condition := fmt.Sprintf("host == %q", host)
	if wildcard {
		glob := strings.TrimSuffix("*."+host, ".") // the host of "*" is empty
		condition = fmt.Sprintf("shExpMatch(host, %q)", glob)
	}
	if port != 0 {
		condition += fmt.Sprintf(" && port == %d", port)
	}
	return condition
}

// networkCondition returns the JavaScript expression that matches a host given as an IP address in a network.
func networkCondition(network netip.Prefix) string {
	addr := network.Addr()
	switch {
	case addr.Is4():
		mask := net.IP(net.CIDRMask(network.Bits(), 32))
		return fmt.Sprintf("ipv4 && isInNet(host, %q, %q)", addr, mask)
	case network.IsSingleIP(): // not every browser has isInNetEx
		return fmt.Sprintf("host == %q", addr)
	default:
		return fmt.Sprintf("ipv6 && isInNetEx(host, %q)", network)
	}
}
