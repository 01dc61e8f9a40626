package main

import (
	"crypto/tls"
	"fmt"
	"net"
	"regexp"
	"sync/atomic"
)

// A workload is clients that each repeat one operation, or else a number of tunnels held open.
type workload struct {
	name        string
	targetRatio float64 // of svcbproxy to the best other forward proxy; zero if there is no target

	clients   int
	operation func(*client) (work float64, err error)
	unit      string // of the work

	idleTunnels int
}

// A row is one workload, with a cell for each proxy.
type row struct {
	workload
	cells []*cell
}

// A cell is one proxy's samples of a workload.
type cell struct {
	proxy
	samples []sample
}

// selectRows returns every pair of workload and proxy whose "WORKLOAD/PROXY" matches.
func selectRows(only *regexp.Regexp) (rows []row) {
	add := func(w workload, proxies ...proxy) {
		r := row{workload: w}
		for _, p := range proxies {
			if only.MatchString(w.name + "/" + p.name) {
				r.cells = append(r.cells, &cell{proxy: p})
			}
		}
		if r.cells != nil {
			rows = append(rows, r)
		}
	}
	logging := svcbproxy.withArgs("svcbproxy, access log on", "--access-log=access.log")
	twoCores := svcbproxy.withCores("svcbproxy, both cores", proxyCore+","+loadCore)
	notRoot := svcbproxy.withWrapper("svcbproxy, not root", "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")

	add(tunnels("CONNECT", httpConnect, sameHost("tunnel.test"), oneByte).withTarget(1.25),
		svcbproxy, squid, tinyproxy, haproxy, logging, twoCores)
	add(tunnels("SOCKS5", socks5, sameHost("tunnel.test"), oneByte).withTarget(1.25),
		svcbproxy, dante, microsocks, haproxy)
	add(requests("GET", "plain.test").withTarget(1.5),
		svcbproxy, squid, tinyproxy, haproxy, logging, twoCores)
	add(workload{name: "bulk", unit: "MB", clients: 4, operation: (*client).download}.withTarget(2),
		svcbproxy, squid, tinyproxy, dante, microsocks, haproxy, notRoot)
	for _, n := range []int{2000, 8000} {
		add(workload{name: fmt.Sprint(n, " idle tunnels"), idleTunnels: n}.withTarget(2),
			svcbproxy, squid, tinyproxy, dante, microsocks, haproxy)
	}
	add(tunnels("SOCKS5 to an IP address", socks5, sameHost("127.0.0.1"), oneByte),
		svcbproxy, dante, microsocks)
	add(tunnels("CONNECT, a record changes the port", httpConnect, sameHost("moved.test"), clientHello("moved.test")),
		svcbproxy)
	add(tunnels("CONNECT, cold names", httpConnect, uncachedHosts(), oneByte),
		svcbproxy, squid, tinyproxy)
	add(requests("GET, originated over HTTP/2", "h2.test"), svcbproxy)
	add(requests("GET, originated over HTTP/3", "h3.test"), svcbproxy)
	return rows
}

func (w workload) withTarget(ratio float64) workload {
	w.targetRatio = ratio
	return w
}

// tunnels is a workload whose operation opens a tunnel, sends firstBytes, waits for the echo, and closes.
func tunnels(name string, protocol tunnelProtocol, nextHost func() string, firstBytes []byte) workload {
	operation := func(c *client) (float64, error) {
		defer c.disconnect()
		return 1, c.echoThroughTunnel(protocol, nextHost(), firstBytes)
	}
	return workload{name: name, unit: "tunnels", clients: 32, operation: operation}
}

// requests is a workload whose operation is a GET on a connection that is kept alive.
func requests(name, host string) workload {
	request := []byte("GET http://" + host + "/ HTTP/1.1\r\nHost: " + host + "\r\nUser-Agent: bench\r\nAccept: */*\r\n\r\n")
	operation := func(c *client) (float64, error) { return 1, c.get(request) }
	return workload{name: name, unit: "requests", clients: 32, operation: operation}
}

func sameHost(host string) func() string {
	return func() string { return host }
}

// uncachedHosts gives another name on each call, so that no DNS cache has it.
func uncachedHosts() func() string {
	var count atomic.Int64
	return func() string { return fmt.Sprint("n", count.Add(1), ".cold.test") }
}

// oneByte is the least that a tunnel's origin echoes.
var oneByte = []byte{'e'}

// clientHello returns the first bytes that a TLS client of host sends.
func clientHello(host string) []byte {
	clientEnd, serverEnd := net.Pipe()
	defer serverEnd.Close()
	go tls.Client(clientEnd, &tls.Config{ServerName: host, NextProtos: []string{"h2", "http/1.1"}}).Handshake()
	hello := make([]byte, 4096)
	n, _ := serverEnd.Read(hello)
	return hello[:n]
}
