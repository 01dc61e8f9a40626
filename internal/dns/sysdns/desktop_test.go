package sysdns

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// scutilWithVPN is in the format of "scutil --dns", for a home network under a full-tunnel VPN at 127.0.0.8.
const scutilWithVPN = `DNS configuration

resolver #1
  search domain[0] : corp.test
  nameserver[0] : 127.0.0.8
  if_index : 21 (utun4)
  flags    : Supplemental, Request A records
  reach    : 0x00000003 (Reachable,Transient Connection)
  order    : 101400

resolver #2
  nameserver[0] : 127.0.0.1
  if_index : 14 (en0)
  flags    : Request A records, Request AAAA records
  reach    : 0x00020002 (Reachable,Directly Reachable Address)
  order    : 200000

resolver #3
  domain   : corp.test.
  nameserver[0] : 127.0.0.9
  nameserver[1] : fe80::1%utun4
  flags    : Supplemental, Request A records
  order    : 101401

resolver #4
  domain   : local
  options  : mdns
  timeout  : 5
  reach    : 0x00000000 (Not Reachable)
  order    : 300000

resolver #5
  domain   : corp.test
  nameserver[0] : 127.0.0.1

resolver #6
  domain   : dev.test
  nameserver[0] : 127.0.0.2
  order    : 200001

resolver #7
  domain   : dev.test
  port     : 5300
  nameserver[0] : 127.0.0.3

DNS configuration (for scoped queries)

resolver #1
  domain   : scoped.test
  nameserver[0] : 127.0.0.4
  order    : 1
`

func expectServers(t *testing.T, c Config, wantByName map[string]string) {
	t.Helper()
	for name, want := range wantByName {
		servers, ok := c.SplitHosts[name]
		if !ok {
			servers = c.ServersFor(name)
		}
		labtest.Equal(t, name, fmt.Sprint(servers), want)
	}
}

func TestScutilResolverWithTheLowestOrderWins(t *testing.T) {
	var c Config
	c.SetScutil(scutilWithVPN)
	expectServers(t, c, map[string]string{
		"shop.test":      "[127.0.0.8:53]",
		"wiki.corp.test": "[127.0.0.9:53 [fe80::1%utun4]:53]",
		"app.dev.test":   "[127.0.0.3:5300]",
		"printer.local":  "[]",
		"a.scoped.test":  "[127.0.0.8:53]",
	})
}

// windowsAdapters are a home network at 127.0.0.1, and a VPN with a better metric at 127.0.0.8.
var windowsAdapters = []Adapter{
	{Metric: 35, Suffix: "home.test", Servers: []netip.Addr{netip.MustParseAddr("127.0.0.1")}},
	{Metric: 1, Servers: []netip.Addr{netip.MustParseAddr("fec0:0:0:ffff::1")}},
	{Metric: 5, Suffix: "lab.corp.test", Servers: []netip.Addr{netip.MustParseAddr("::ffff:127.0.0.8")}},
}

func TestWindowsAdapterWithTheLowestMetricWins(t *testing.T) {
	c := WindowsSettings{Adapters: windowsAdapters}.Config()
	expectServers(t, c, map[string]string{"shop.test": "[127.0.0.8:53]", "nas.home.test": "[127.0.0.1:53]"})
	labtest.Equal(t, "search list", fmt.Sprint(c.Search), "[lab.corp.test home.test]")

	c = WindowsSettings{Adapters: windowsAdapters, SearchList: "one.test,two.test"}.Config()
	labtest.Equal(t, "configured search list", fmt.Sprint(c.Search), "[one.test two.test]")
}

func TestWindowsPolicyRules(t *testing.T) {
	settings := WindowsSettings{Adapters: windowsAdapters, LocalRules: []PolicyRule{
		{Names: []string{"."}, Servers: "127.0.0.5; 127.0.0.6"},
		{Names: []string{".corp.test", "one.shop.test"}, Servers: "127.0.0.7"},
		{Names: []string{"vpn.corp.test"}},
	}}
	const everyName = "[127.0.0.5:53 127.0.0.6:53]"
	expectServers(t, settings.Config(), map[string]string{
		"shop.test":        everyName,
		"nas.home.test":    everyName,
		"pc.lab.corp.test": "[127.0.0.7:53]",
		"one.shop.test":    "[127.0.0.7:53]",
		"a.one.shop.test":  everyName,
		"vpn.corp.test":    "[127.0.0.8:53]",
	})

	settings.GroupPolicyRules = []PolicyRule{{Names: []string{".corp.test"}, Servers: "127.0.0.9"}}
	expectServers(t, settings.Config(), map[string]string{"shop.test": "[127.0.0.8:53]", "wiki.corp.test": "[127.0.0.9:53]"})
}
