package proxy_test

import (
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// answerCallWith installs a seccomp filter for one system call on every thread of the process.
func answerCallWith(t testing.TB, call, action uint32) {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the number of the call
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: action},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP,
		unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		t.Fatal("seccomp:", errno)
	}
}

func (f *fixture) expectBulkDownload() {
	content := strings.Repeat("0123456789abcdefg", 1<<18)
	port := f.TCP(func(conn *net.TCPConn) { io.WriteString(conn, content) })
	got := f.tunnel("connect", loopback(port)).readToEnd()
	labtest.Equal(f.T, "the download is intact", got == content, true)
}

func TestPortablePathTakesOverWhereSpliceIsRefused(t *testing.T) {
	output := inSandbox(t, func(f *fixture) {
		answerCallWith(f.T, unix.SYS_SPLICE, unix.SECCOMP_RET_ERRNO|uint32(unix.ENOSYS))
		f.expectBulkDownload()
		f.reload()
		f.expectBulkDownload()
	})
	labtest.Equal(t, "warnings", strings.Count(output, "the fast path does not work"), 1)
	labtest.Contains(t, output, "splice: function not implemented")
}

func TestPortablePathTakesOverWhereSpliceDoesNothing(t *testing.T) {
	output := inSandbox(t, func(f *fixture) {
		answerCallWith(f.T, unix.SYS_SPLICE, unix.SECCOMP_RET_ERRNO) // without a number, which makes the call return zero
		f.expectBulkDownload()
	})
	labtest.Contains(t, output, "splice: it moves no bytes")
}

func TestPortablePathTakesOverWhereSendtoIsRefused(t *testing.T) {
	output := inSandbox(t, func(f *fixture) {
		answerCallWith(f.T, unix.SYS_SENDTO, unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM))
		f.expectBulkDownload()
	})
	labtest.Contains(t, output, "the fast path does not work", "send and recv", "operation not permitted")
}

func TestFailedConnectIsNoticedWhereGetsockoptIsRefused(t *testing.T) {
	inSandbox(t, func(f *fixture) {
		client := f.dial(f.addr())
		answerCallWith(f.T, unix.SYS_GETSOCKOPT, unix.SECCOMP_RET_ERRNO|uint32(unix.EPERM))
		labtest.ErrorContains(f.T, client.connect("127.0.0.1:9"), "502")
	})
}

func TestNoFastPathNeverSplices(t *testing.T) {
	output := inSandbox(t, func(f *fixture) {
		answerCallWith(f.T, unix.SYS_SPLICE, unix.SECCOMP_RET_KILL_PROCESS)
		f.cfg.NoFastPath = true
		f.expectBulkDownload()

		f.cfg.NoFastPath = false
		labtest.ErrorContains(f.T, f.tryReload(), "no-fast-path changes only with a restart")
	})
	labtest.Lacks(t, output, "fast path")
}

func TestSocketThatConnectsToItselfCountsAsRefused(t *testing.T) {
	inSandbox(t, func(fast *fixture) {
		portable := fast.anotherProxy()
		portable.cfg.NoFastPath = true
		tcpClients := []*rawConn{fast.dial(fast.addr()), portable.dial(portable.addr())}
		udpClient := fast.dial(fast.addr())
		const closed = "127.0.0.1:61004"
		setSourcePorts := func(ports string) {
			labtest.Check(fast.T, os.WriteFile("/proc/sys/net/ipv4/ip_local_port_range", []byte(ports), 0))
		}

		setSourcePorts("61004 61005") // TCP tries the even one first, and package net needs another for its retry
		for _, client := range tcpClients {
			labtest.ErrorContains(fast.T, client.connect(closed), "502", "connection_refused")
		}
		setSourcePorts("61004 61004")
		got := udpClient.exchange("GET %s HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: connect-udp\r\n\r\n",
			connectUDPPath(closed))
		labtest.Contains(fast.T, got.proxyStatus(), "connection_refused")
	})
}

// streamUDPDoors are the doors that take a datagram larger than a packet.
var streamUDPDoors = []string{"socks5", "connect-udp h1"}

// receiveUDP returns the next datagram at a server, and its sender.
func (f *fixture) receiveUDP(server net.PacketConn) (string, net.Addr) {
	f.T.Helper()
	deadline, _ := f.context().Deadline()
	server.SetReadDeadline(deadline)
	buf := make([]byte, 2*usualMTU)
	n, from, err := server.ReadFrom(buf)
	labtest.Check(f.T, err)
	return string(buf[:n]), from
}

func TestDatagramOverTheMTUIsDroppedAlone(t *testing.T) {
	inSandbox(t, func(f *fixture) {
		f.Zone("v4.test A 127.0.0.1\nv6.test AAAA ::1")
		for host, address := range map[string]string{"v4.test": "127.0.0.1:0", "v6.test": "[::1]:0"} {
			server, err := net.ListenPacket("udp", address)
			labtest.Check(f.T, err)
			f.T.Cleanup(func() { server.Close() })
			for _, door := range streamUDPDoors {
				flow, err := f.tryFlow(door, hostPort(host, portOf(server.LocalAddr())))
				labtest.Check(f.T, err)

				labtest.Check(f.T, flow.send(make([]byte, usualMTU)))
				labtest.Check(f.T, flow.send([]byte("small")))

				first, _ := f.receiveUDP(server)
				labtest.Equal(f.T, door+" to "+host+": bytes of the first datagram", len(first), len("small"))
			}
		}
	})
}

// reportTooBig does what a router does with a datagram that does not fit its next link (RFC 1191).
func (f *fixture) reportTooBig(from, to netip.AddrPort) {
	const udpHeaderLen = 8
	header := ipv4.Header{
		Version: ipv4.Version, Len: ipv4.HeaderLen, TotalLen: usualMTU, Protocol: unix.IPPROTO_UDP,
		Src: from.Addr().AsSlice(), Dst: to.Addr().AsSlice(),
	}
	quoted, err := header.Marshal()
	labtest.Check(f.T, err)
	ports := make([]byte, udpHeaderLen)
	binary.BigEndian.PutUint16(ports, from.Port())
	binary.BigEndian.PutUint16(ports[2:], to.Port())
	nextHopMTU := binary.BigEndian.AppendUint32(nil, 1400)
	body := append(append(nextHopMTU, quoted...), ports...)

	const fragmentationNeeded = 4
	message := icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: fragmentationNeeded, Body: &icmp.RawBody{Data: body}}
	packet, err := message.Marshal(nil)
	labtest.Check(f.T, err)
	router, err := net.Dial("ip4:icmp", from.Addr().String())
	labtest.Check(f.T, err)
	defer router.Close()
	_, err = router.Write(packet)
	labtest.Check(f.T, err)
}

func TestFlowSurvivesICMPTooBig(t *testing.T) {
	inSandbox(t, func(f *fixture) {
		f.Zone("a.test A 127.0.0.1")
		for _, door := range append([]string{"connect-udp h3"}, streamUDPDoors...) {
			server := f.listenUDP()
			flow, err := f.tryFlow(door, hostPort("a.test", portOf(server.LocalAddr())))
			labtest.Check(f.T, err)
			labtest.Check(f.T, flow.send([]byte("probe")))
			_, proxySide := f.receiveUDP(server)

			f.reportTooBig(netip.MustParseAddrPort(proxySide.String()), netip.MustParseAddrPort(server.LocalAddr().String()))
			labtest.Check(f.T, flow.send([]byte("next")))

			next, sender := f.receiveUDP(server)
			labtest.Equal(f.T, door+": the next datagram", next, "next")
			labtest.Equal(f.T, door+": its sender", sender.String(), proxySide.String())
			server.WriteTo([]byte("reply"), sender)
			reply, err := flow.receive()
			labtest.Check(f.T, err)
			labtest.Equal(f.T, door+": the reply", string(reply), "reply")
		}
	})
}
