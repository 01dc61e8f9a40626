// Package confine starts a command on Linux with the proxy as its only way out.
//
// The command gets user, network and mount namespaces of its own. Its network has only a loopback interface, so no
// packet can leave it. What connects it to the world is four sockets, which are opened inside and served from outside:
//
//	start_linux.go    outside: starts this program again in the namespaces, and receives the sockets
//	setup_linux.go    inside: prepares the namespaces, gives up every capability, and becomes the command
//	network_linux.go  inside: routes and firewall rules, which bring every connection and query to the sockets
//	mounts_linux.go   inside: hides the resolver daemons, and mounts the files of etc.go
//	dns.go            outside: answers each name with a stand-in address, from the table in standins.go
//	listeners.go      outside: gives the proxy each connection, with the name that its address stands for
package confine

import (
	"context"
	"net"
	"net/netip"
	"os/exec"
	"syscall"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/inbound"
)

// An Error says why a command could not be confined, and so was not run.
type Error struct {
	Step   string
	Cause  string
	Errno  syscall.Errno // zero if no system call failed
	Advice string        // how to allow the step, if that is known
}

func (e *Error) Error() string {
	text := "cannot confine the command, so it was not run: " + e.Step + ": " + e.Cause
	if e.Advice != "" {
		text += "; " + e.Advice
	}
	return text
}

// sockets are where a confined command's traffic arrives.
type sockets struct {
	proxy      *net.TCPListener // for programs that read the proxy variables
	redirected *net.TCPListener // every other connection that is not to the command's own loopback
	dnsOverTCP *net.TCPListener
	dnsOverUDP *net.UDPConn
}

func (s *sockets) close() {
	s.proxy.Close()
	s.redirected.Close()
	s.dnsOverTCP.Close()
	s.dnsOverUDP.Close()
}

// A Network is the outer side of one command's confinement. Give its Listeners to a proxy, start that, and call Start.
type Network struct {
	proxy      *lateListener
	redirected *redirectedListener
	nameserver *nameserver
	sockets    *sockets // nil until the command has started
}

// NewNetwork returns a Network without a command.
func NewNetwork() *Network {
	standIns := newStandInTable(maxNames)
	return &Network{
		proxy:      newLateListener(),
		redirected: &redirectedListener{lateListener: newLateListener(), standIns: standIns},
		nameserver: &nameserver{standIns: standIns},
	}
}

// Listeners returns the listeners on which the command's connections will arrive.
func (n *Network) Listeners() []net.Listener {
	useDNS := func(proxy inbound.DNS) { n.nameserver.proxy = proxy }
	return []net.Listener{n.proxy, &inbound.NamingListener{Listener: n.redirected, NameOf: n.redirected.nameOf, UseDNS: useDNS}}
}

// Start is cmd.Start in new namespaces, in which the proxy is at proxyAddr. cmd.Process is then the command itself, with
// no process in between. The standard files must be *os.File or nil, and the program must begin by calling [Main].
//
// An [*Error] is a failure to confine. Any other error is the command's own, as cmd.Start would return it.
func (n *Network) Start(cmd *exec.Cmd, proxyAddr netip.AddrPort) error {
	received, err := startConfined(cmd, proxyAddr)
	if err != nil {
		return err
	}
	n.sockets = received
	n.proxy.attach(received.proxy)
	n.redirected.attach(received.redirected)
	n.nameserver.serve(received.dnsOverUDP, received.dnsOverTCP)
	return nil
}

// Finish is to be called when the command has ended, and before the proxy stops. It closes the command's DNS, and waits
// until the proxy has all the connections: the command may have written to one and left before it was even accepted.
func (n *Network) Finish(ctx context.Context) {
	if n.sockets == nil {
		return
	}
	n.sockets.dnsOverUDP.Close()
	n.sockets.dnsOverTCP.Close()
	for hasBacklog(n.sockets.redirected) && ctx.Err() == nil {
		time.Sleep(time.Millisecond) // nothing announces an empty queue
	}
	n.nameserver.judgeUnconnected()
}
