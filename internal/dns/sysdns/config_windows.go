package sysdns

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"unsafe"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/registry"
)

func hostsFile() string {
	return filepath.Join(os.Getenv("SystemRoot"), "System32", "drivers", "etc", "hosts")
}

// placeholderServers are what Windows lists for an adapter that has no IPv6 resolver.
var placeholderServers = netip.MustParsePrefix("fec0::/10")

func readConfig() (Config, error) {
	config := Config{NDots: 1, Native: true}
	adapter, err := firstAdapter()
	for ; adapter != nil; adapter = adapter.Next {
		if adapter.OperStatus != windows.IfOperStatusUp {
			continue
		}
		var servers []netip.AddrPort
		for server := adapter.FirstDnsServerAddress; server != nil; server = server.Next {
			addr, ok := netip.AddrFromSlice(server.Address.IP())
			if ok && !placeholderServers.Contains(addr) {
				servers = appendServer(servers, addr.String())
				config.Servers = appendServer(config.Servers, addr.String())
			}
		}
		suffix := windows.UTF16PtrToString(adapter.DnsSuffix)
		config.addSplit(suffix, servers)
		config.addSearch(suffix)
	}
	config.addPolicyTable(`SYSTEM\CurrentControlSet\Services\Dnscache\Parameters\DnsPolicyConfig`)
	config.addPolicyTable(`SOFTWARE\Policies\Microsoft\Windows NT\DNSClient\DnsPolicyConfig`)
	return config, err
}

// firstAdapter returns the head of the linked list of network adapters.
func firstAdapter() (*windows.IpAdapterAddresses, error) {
	size := uint32(16 << 10) // if this is too small, the call sets it to what is needed
	for {
		buf := make([]byte, size)
		first := (*windows.IpAdapterAddresses)(unsafe.Pointer(&buf[0]))
		err := windows.GetAdaptersAddresses(windows.AF_UNSPEC, 0, 0, first, &size)
		if err == nil {
			return first, nil
		}
		if !errors.Is(err, windows.ERROR_BUFFER_OVERFLOW) {
			return nil, os.NewSyscallError("GetAdaptersAddresses", err)
		}
	}
}

// addPolicyTable adds the rules of a Name Resolution Policy Table, where VPNs put their split DNS.
func (c *Config) addPolicyTable(path string) {
	table, err := registry.OpenKey(registry.LOCAL_MACHINE, path, registry.READ)
	if err != nil {
		return
	}
	defer table.Close()
	ids, _ := table.ReadSubKeyNames(0)
	for _, id := range ids {
		rule, err := registry.OpenKey(table, id, registry.READ)
		if err != nil {
			continue
		}
		domains, _, _ := rule.GetStringsValue("Name")
		list, _, _ := rule.GetStringValue("GenericDNSServers")
		rule.Close()
		var servers []netip.AddrPort
		for text := range strings.SplitSeq(list, ";") {
			servers = appendServer(servers, text)
		}
		for _, domain := range domains {
			c.addSplit(domain, servers)
		}
	}
}
