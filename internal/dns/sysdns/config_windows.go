package sysdns

import (
	"cmp"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/registry"
)

func hostsFile() string {
	return filepath.Join(os.Getenv("SystemRoot"), "System32", "drivers", "etc", "hosts")
}

// Keys of the registry, under HKEY_LOCAL_MACHINE.
const (
	tcpipKey       = `SYSTEM\CurrentControlSet\Services\Tcpip\Parameters`
	localRulesKey  = `SYSTEM\CurrentControlSet\Services\Dnscache\Parameters\DnsPolicyConfig`
	groupPolicyKey = `SOFTWARE\Policies\Microsoft\Windows NT\DNSClient`
)

func readConfig() (Config, error) {
	adapters, err := readAdapters()
	settings := WindowsSettings{
		Adapters:         adapters,
		LocalRules:       readPolicyRules(localRulesKey),
		GroupPolicyRules: readPolicyRules(groupPolicyKey + `\DnsPolicyConfig`),
		SearchList:       cmp.Or(readString(groupPolicyKey, "SearchList"), readString(tcpipKey, "SearchList")),
	}
	return settings.Config(), err
}

func readAdapters() ([]Adapter, error) {
	var adapters []Adapter
	entry, err := firstAdapter()
	for ; entry != nil; entry = entry.Next {
		if entry.OperStatus != windows.IfOperStatusUp {
			continue
		}
		adapter := Adapter{
			Metric: cmp.Or(entry.Ipv4Metric, entry.Ipv6Metric), // the first is zero without IPv4
			Suffix: windows.UTF16PtrToString(entry.DnsSuffix),
		}
		for server := entry.FirstDnsServerAddress; server != nil; server = server.Next {
			if addr, ok := netip.AddrFromSlice(server.Address.IP()); ok {
				adapter.Servers = append(adapter.Servers, addr)
			}
		}
		adapters = append(adapters, adapter)
	}
	return adapters, err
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

// readPolicyRules reads a Name Resolution Policy Table. Most machines have none.
func readPolicyRules(path string) []PolicyRule {
	table, err := registry.OpenKey(registry.LOCAL_MACHINE, path, registry.READ)
	if err != nil {
		return nil
	}
	defer table.Close()
	var rules []PolicyRule
	ids, _ := table.ReadSubKeyNames(0)
	for _, id := range ids {
		key, err := registry.OpenKey(table, id, registry.READ)
		if err != nil {
			continue
		}
		names, _, _ := key.GetStringsValue("Name")
		generic, _, _ := key.GetStringValue("GenericDNSServers")
		directAccess, _, _ := key.GetStringValue("DirectAccessDNSServers")
		key.Close()
		rules = append(rules, PolicyRule{Names: names, Servers: cmp.Or(generic, directAccess)})
	}
	return rules
}

// readString returns a value of the registry, or "" if there is none.
func readString(path, name string) string {
	key, err := registry.OpenKey(registry.LOCAL_MACHINE, path, registry.READ)
	if err != nil {
		return ""
	}
	defer key.Close()
	value, _, _ := key.GetStringValue(name)
	return value
}
