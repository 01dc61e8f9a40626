package main

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"sync/atomic"
	"time"
)

// A workload is clients that each repeat one operation, or else a number of tunnels held open.
type workload struct {
	name    string
	unit    string
	clients int
	operate func(*client) (work float64, err error)
	idle    int
	floor   float64 // svcbproxy's target against the best forward proxy; zero if it has none
}

// A row is one workload, and its samples for each proxy.
type row struct {
	workload
	cells []*cell
}

type cell struct {
	proxy
	samples []sample
}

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
	tunnels := func(name string, floor float64, socks bool, host func() string, opening []byte) workload {
		return workload{name: name, unit: "tunnels", clients: 32, floor: floor, operate: func(c *client) (float64, error) {
			defer c.hangUp()
			return 1, c.tunnel(socks, host(), opening)
		}}
	}
	gets := func(name string, floor float64, host string) workload {
		request := []byte("GET http://" + host + "/ HTTP/1.1\r\nHost: " + host + "\r\nUser-Agent: bench\r\nAccept: */*\r\n\r\n")
		return workload{name: name, unit: "requests", clients: 32, floor: floor, operate: func(c *client) (float64, error) { return 1, c.get(request) }}
	}
	named := func(host string) func() string { return func() string { return host } }
	var names atomic.Int64
	oneByte := []byte{'e'}
	logging, twoCores := svcbproxy.with("svcbproxy, access log on", "--access-log=access.log"), svcbproxy.on("svcbproxy, both cores", proxyCore+","+loadCore)

	add(tunnels("CONNECT", 1.25, false, named("tunnel.test"), oneByte), svcbproxy, squid, tinyproxy, haproxy, logging, twoCores)
	add(tunnels("SOCKS5", 1.25, true, named("tunnel.test"), oneByte), svcbproxy, dante, microsocks, haproxy)
	add(gets("GET", 1.5, "plain.test"), svcbproxy, squid, tinyproxy, haproxy, logging, twoCores)
	add(workload{name: "bulk", unit: "MB", clients: 4, floor: 2, operate: (*client).download}, svcbproxy, squid, tinyproxy, dante, microsocks, haproxy,
		svcbproxy.under("svcbproxy, not root", "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"))
	for _, n := range []int{2000, 8000} {
		add(workload{name: fmt.Sprint(n, " idle tunnels"), idle: n, floor: 2}, svcbproxy, squid, tinyproxy, dante, microsocks, haproxy)
	}
	add(tunnels("SOCKS5 to an IP address", 0, true, named("127.0.0.1"), oneByte), svcbproxy, dante, microsocks)
	add(tunnels("CONNECT, a record changes the port", 0, false, named("moved.test"), clientHello("moved.test")), svcbproxy)
	add(tunnels("CONNECT, cold names", 0, false, func() string { return fmt.Sprint("n", names.Add(1), ".cold.test") }, oneByte), svcbproxy, squid, tinyproxy)
	add(gets("GET, originated over HTTP/2", 0, "h2.test"), svcbproxy)
	add(gets("GET, originated over HTTP/3", 0, "h3.test"), svcbproxy)
	return rows
}

func clientHello(host string) []byte {
	near, far := net.Pipe()
	defer far.Close()
	go tls.Client(near, &tls.Config{ServerName: host, NextProtos: []string{"h2", "http/1.1"}}).Handshake()
	hello := make([]byte, 4096)
	n, _ := far.Read(hello)
	return hello[:n]
}

// A client has one connection to the proxy at a time, and checks every answer.
type client struct {
	proxy
	conn net.Conn
	buf  []byte
}

func (c *client) dial(address string) (err error) {
	if c.conn, err = (&net.Dialer{KeepAlive: -1}).Dial("tcp", address); err != nil {
		return err
	}
	return c.conn.SetDeadline(time.Now().Add(time.Minute))
}

func (c *client) hangUp() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// exchange sends a message, and checks how the answer of that size starts.
func (c *client) exchange(message []byte, size int, prefix string) error {
	if _, err := c.conn.Write(message); err != nil {
		return err
	}
	if _, err := io.ReadFull(c.conn, c.buf[:size]); err != nil || !bytes.HasPrefix(c.buf, []byte(prefix)) {
		return fmt.Errorf("got %q, %w; want %q", c.buf[:size], cmp.Or(err, errWrongAnswer), prefix)
	}
	return nil
}

var errWrongAnswer = errors.New("a wrong answer")

// readHead returns an HTTP head, and how many bytes came after it.
func readHead(conn net.Conn, buf []byte) (head []byte, after int, err error) {
	for filled := 0; filled < len(buf); {
		n, err := conn.Read(buf[filled:])
		if err != nil {
			return nil, 0, err
		}
		filled += n
		if head, rest, ok := bytes.Cut(buf[:filled], []byte("\r\n\r\n")); ok {
			return head, len(rest), nil
		}
	}
	return nil, 0, errWrongAnswer
}

func (c *client) ask(request []byte) (head []byte, after int, err error) {
	if _, err := c.conn.Write(request); err != nil {
		return nil, 0, err
	}
	if head, after, err = readHead(c.conn, c.buf); err == nil && !bytes.Contains(head[:min(len(head), 13)], []byte(" 200 ")) {
		err = fmt.Errorf("%w: %s", errWrongAnswer, head)
	}
	return head, after, err
}

func (c *client) open(socks bool, host string) error {
	if err := c.dial(proxyAddress); err != nil || c.fixed {
		return err
	}
	if !socks {
		_, _, err := c.ask([]byte("CONNECT " + host + ":443 HTTP/1.1\r\nHost: " + host + ":443\r\n\r\n"))
		return err
	}
	destination := append([]byte{3, byte(len(host))}, host...)
	if ip := net.ParseIP(host); ip != nil {
		destination = append([]byte{1}, ip.To4()...)
	}
	if err := c.exchange([]byte{5, 1, 0}, 2, "\x05\x00"); err != nil {
		return err
	}
	return c.exchange(append(append([]byte{5, 1, 0}, destination...), 443>>8, 443&0xff), 10, "\x05\x00")
}

func (c *client) tunnel(socks bool, host string, opening []byte) error {
	if err := c.open(socks, host); err != nil {
		return err
	}
	return c.exchange(opening, 1, string(opening[:1]))
}

func (c *client) socksOnly() bool { return c.name == dante.name || c.name == microsocks.name }

// get connects again when a proxy will not keep the connection alive.
func (c *client) get(request []byte) error {
	if c.conn == nil {
		address := proxyAddress
		if c.fixed {
			address = fixedHTTPAddress
		}
		if err := c.dial(address); err != nil {
			return err
		}
	}
	head, after, err := c.ask(request)
	if err != nil {
		return err
	}
	closing := c.name == tinyproxy.name || bytes.Contains(head, []byte("Connection: close")) // tinyproxy does not say so
	if _, err = io.ReadFull(c.conn, c.buf[:pageSize-after]); closing {
		c.hangUp()
	}
	return err
}

func (c *client) download() (float64, error) {
	if c.conn == nil {
		if err := c.open(c.socksOnly(), "tunnel.test"); err != nil {
			return 0, err
		}
		c.buf = make([]byte, 4*chunkSize)
		c.conn.Write([]byte{askForBulk})
	}
	n, err := io.ReadFull(c.conn, c.buf)
	return float64(n) / 1e6, err
}
