package confine

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

const dnsPort = 53

// A family is IPv4 or IPv6 inside the namespace.
type family struct {
	loopback  netip.Addr
	loopbacks netip.Prefix
	// own is the namespace's other address. Without one, getaddrinfo takes the family for absent (AI_ADDRCONFIG).
	own netip.Addr

	protocol          byte   // to nftables
	destinationOffset uint32 // in the IP header
}

// addRoutes makes every address a local one, so that a connection to any gets as far as the firewall.
func (s *setup) addRoutes() error {
	s.families = []*family{{
		loopback: loopback4, loopbacks: netip.MustParsePrefix("127.0.0.0/8"), own: standIns4.Addr().Next(),
		protocol: unix.NFPROTO_IPV4, destinationOffset: 16,
	}}
	if readSysctl("net.ipv6.conf.lo.disable_ipv6") == "0" {
		s.families = append(s.families, &family{
			loopback: netip.IPv6Loopback(), loopbacks: single(netip.IPv6Loopback()), own: standIns6.Addr().Next(),
			protocol: unix.NFPROTO_IPV6, destinationOffset: 24,
		})
	}
	lo, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	if err := netlink.LinkSetUp(lo); err != nil {
		return err
	}
	for _, f := range s.families {
		if err := f.addRoute(lo); err != nil {
			return err
		}
	}
	// Root has no capabilities here, and should still be able to serve port 80. A container may keep this read-only.
	_ = os.WriteFile(sysctlPath("net.ipv4.ip_unprivileged_port_start"), []byte("0"), 0)
	return nil
}

func (f *family) addRoute(lo netlink.Link) error {
	err := netlink.AddrAdd(lo, &netlink.Addr{IPNet: ipNet(single(f.own)), Flags: unix.IFA_F_NODAD})
	if err != nil {
		return fmt.Errorf("address %s: %w", f.own, err)
	}
	everything := netip.PrefixFrom(f.loopback, 0).Masked()
	err = netlink.RouteAdd(&netlink.Route{
		Type:      unix.RTN_LOCAL,
		Scope:     netlink.SCOPE_HOST,
		LinkIndex: lo.Attrs().Index,
		Dst:       ipNet(everything),
		Src:       f.loopback.AsSlice(), // so the command is the same client to the proxy as it is unconfined
	})
	if err != nil {
		return fmt.Errorf("route %s: %w", everything, err)
	}
	return nil
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}

// openSockets opens the sockets, and sends them outside. One without an address serves both families.
func (s *setup) openSockets() error {
	proxy, proxyErr := listenTCP(s.proxyAddr.String())
	redirected, redirectedErr := listenTCP(":0")
	dnsOverTCP, tcpErr := listenTCP(fmt.Sprint(":", dnsPort))
	dnsOverUDP, udpErr := net.ListenUDP("udp", &net.UDPAddr{Port: dnsPort})
	if err := cmp.Or(proxyErr, redirectedErr, tcpErr, udpErr); err != nil {
		return err
	}
	s.redirectPort = sock.AddrPort(redirected.Addr()).Port()
	return s.outside.sendSockets(&sockets{proxy, redirected, dnsOverTCP, dnsOverUDP}) // exec closes them here
}

func listenTCP(address string) (*net.TCPListener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // a Multipath TCP socket does not tell the original destination
	l, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	return l.(*net.TCPListener), nil
}

// addRules adds what nft would write as follows, with the rules on addresses once for each family:
//
//	chain redirect {
//		type nat hook output priority -100
//		meta l4proto { tcp, udp } th dport 53 redirect to :53
//		ip daddr { 127.0.0.0/8, OWN } accept
//		meta l4proto tcp redirect to :PORT
//	}
//	chain refuse {
//		type filter hook output priority 0
//		ip daddr { 127.0.0.0/8, OWN } accept
//		meta l4proto tcp accept
//		reject
//	}
//
// The rules only make things work, or fail early. What keeps the command in is that the namespace has no link.
func (s *setup) addRules() error {
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	table := conn.AddTable(&nftables.Table{Name: "svcbproxy", Family: nftables.TableFamilyINet})
	addChain := func(name string, kind nftables.ChainType, priority *nftables.ChainPriority) *nftables.Chain {
		return conn.AddChain(&nftables.Chain{Name: name, Table: table, Type: kind, Hooknum: nftables.ChainHookOutput, Priority: priority})
	}
	addRule := func(chain *nftables.Chain, parts ...[]expr.Any) {
		conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(parts...)})
	}
	redirect := addChain("redirect", nftables.ChainTypeNAT, nftables.ChainPriorityNATDest)
	refuse := addChain("refuse", nftables.ChainTypeFilter, nftables.ChainPriorityFilter)
	tcp, udp := matchMeta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), matchMeta(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP)
	accept := []expr.Any{&expr.Verdict{Kind: expr.VerdictAccept}}

	addRule(redirect, tcp, matchPort(dnsPort), redirectTo(dnsPort))
	addRule(redirect, udp, matchPort(dnsPort), redirectTo(dnsPort))
	for _, f := range s.families {
		inFamily := matchMeta(expr.MetaKeyNFPROTO, f.protocol)
		for _, own := range []netip.Prefix{f.loopbacks, single(f.own)} {
			addRule(redirect, inFamily, f.matchDestination(own), accept)
			addRule(refuse, inFamily, f.matchDestination(own), accept)
		}
	}
	addRule(redirect, tcp, redirectTo(s.redirectPort))
	addRule(refuse, tcp, accept)
	addRule(refuse, []expr.Any{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_PORT_UNREACH}})
	return conn.Flush()
}

// register holds the value that an expression passes to the next.
const register = 1

func matchMeta(key expr.MetaKey, value byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: register}, &expr.Cmp{Register: register, Data: []byte{value}}}
}

func matchPort(port uint16) []expr.Any {
	const destinationPortOffset = 2
	return matchBytes(expr.PayloadBaseTransportHeader, destinationPortOffset, binaryutil.BigEndian.PutUint16(port))
}

// matchDestination takes a prefix of whole bytes.
func (f *family) matchDestination(prefix netip.Prefix) []expr.Any {
	return matchBytes(expr.PayloadBaseNetworkHeader, f.destinationOffset, prefix.Addr().AsSlice()[:prefix.Bits()/8])
}

func matchBytes(header expr.PayloadBase, offset uint32, value []byte) []expr.Any {
	return []expr.Any{
		&expr.Payload{Base: header, Offset: offset, Len: uint32(len(value)), DestRegister: register},
		&expr.Cmp{Register: register, Data: value},
	}
}

func redirectTo(port uint16) []expr.Any {
	return []expr.Any{
		&expr.Immediate{Register: register, Data: binaryutil.BigEndian.PutUint16(port)},
		&expr.Redir{RegisterProtoMin: register},
	}
}
