package main

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// A tunnelProtocol is a way to ask a proxy for a tunnel.
type tunnelProtocol int

const (
	httpConnect tunnelProtocol = iota
	socks5
)

var errWrongAnswer = errors.New("a wrong answer")

// A client has one connection to the proxy at a time, and checks every answer.
type client struct {
	proxy proxy
	conn  net.Conn
	buf   []byte
}

func (c *client) dial(address string) error {
	dialer := net.Dialer{KeepAlive: -1}
	conn, err := dialer.Dial("tcp", address)
	if err != nil {
		return err
	}
	c.conn = conn
	return conn.SetDeadline(time.Now().Add(time.Minute))
}

func (c *client) disconnect() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// exchange sends a message, reads an answer of a known size, and checks how it starts.
func (c *client) exchange(message []byte, size int, wantPrefix string) error {
	if _, err := c.conn.Write(message); err != nil {
		return err
	}
	answer := c.buf[:size]
	_, err := io.ReadFull(c.conn, answer)
	if err != nil || !bytes.HasPrefix(answer, []byte(wantPrefix)) {
		return fmt.Errorf("got %q, %w; want %q", answer, cmp.Or(err, errWrongAnswer), wantPrefix)
	}
	return nil
}

// readHead returns an HTTP head, and how many bytes of the body were read with it.
func readHead(conn net.Conn, buf []byte) (head []byte, bodyRead int, err error) {
	for filled := 0; filled < len(buf); {
		n, err := conn.Read(buf[filled:])
		if err != nil {
			return nil, 0, err
		}
		filled += n
		if head, body, ok := bytes.Cut(buf[:filled], []byte("\r\n\r\n")); ok {
			return head, len(body), nil
		}
	}
	return nil, 0, errWrongAnswer
}

// roundTrip sends an HTTP request, and reads the response as readHead does. Its status must be 200.
func (c *client) roundTrip(request []byte) (head []byte, bodyRead int, err error) {
	if _, err := c.conn.Write(request); err != nil {
		return nil, 0, err
	}
	head, bodyRead, err = readHead(c.conn, c.buf)
	if err != nil {
		return nil, 0, err
	}
	versionAndStatus := head[:min(len(head), len("HTTP/1.1 200 "))]
	if !bytes.Contains(versionAndStatus, []byte(" 200 ")) {
		return nil, 0, fmt.Errorf("%w: %s", errWrongAnswer, head)
	}
	return head, bodyRead, nil
}

// openTunnel connects to port 443 of host, through the proxy.
func (c *client) openTunnel(protocol tunnelProtocol, host string) error {
	if err := c.dial(proxyAddress); err != nil {
		return err
	}
	switch {
	case c.proxy.reverse:
		return nil
	case protocol == socks5:
		return c.socksConnect(host, 443)
	}
	_, _, err := c.roundTrip([]byte("CONNECT " + host + ":443 HTTP/1.1\r\nHost: " + host + ":443\r\n\r\n"))
	return err
}

// socksConnect runs the handshake of RFC 1928, without authentication. The host is a name or an IPv4 address.
func (c *client) socksConnect(host string, port uint16) error {
	const (
		version, noAuth, connect = 5, 0, 1
		typeIPv4, typeDomain     = 1, 3
		methodSize, replySize    = 2, 10
		success                  = "\x05\x00" // how both answers start
	)
	if err := c.exchange([]byte{version, 1, noAuth}, methodSize, success); err != nil {
		return err
	}
	request := append(make([]byte, 0, 64), version, connect, 0)
	ip := net.ParseIP(host)
	if ip != nil {
		request = append(request, typeIPv4)
		request = append(request, ip.To4()...)
	} else {
		request = append(request, typeDomain, byte(len(host)))
		request = append(request, host...)
	}
	request = binary.BigEndian.AppendUint16(request, port)
	return c.exchange(request, replySize, success)
}

// echoThroughTunnel opens a tunnel, sends firstBytes, and waits for the origin to echo the first of them.
func (c *client) echoThroughTunnel(protocol tunnelProtocol, host string, firstBytes []byte) error {
	if err := c.openTunnel(protocol, host); err != nil {
		return err
	}
	return c.exchange(firstBytes, 1, string(firstBytes[:1]))
}

// get fetches the page. It connects again when a proxy will not keep the connection alive.
func (c *client) get(request []byte) error {
	if c.conn == nil {
		address := proxyAddress
		if c.proxy.reverse {
			address = reverseHTTPAddress
		}
		if err := c.dial(address); err != nil {
			return err
		}
	}
	head, bodyRead, err := c.roundTrip(request)
	if err != nil {
		return err
	}
	// tinyproxy closes after each response, without saying so.
	proxyCloses := c.proxy.name == tinyproxy.name || bytes.Contains(head, []byte("Connection: close"))
	_, err = io.ReadFull(c.conn, c.buf[:pageSize-bodyRead])
	if proxyCloses {
		c.disconnect()
	}
	return err
}

// download reads the next part of an endless download, which it starts on its first call.
func (c *client) download() (megabytes float64, err error) {
	if c.conn == nil {
		if err := c.openTunnel(c.proxy.tunnelProtocol(), "tunnel.test"); err != nil {
			return 0, err
		}
		c.buf = make([]byte, 4*chunkSize)
		c.conn.Write([]byte{bulkRequest})
	}
	n, err := io.ReadFull(c.conn, c.buf)
	return float64(n) / 1e6, err
}
