package lab

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"

	"github.com/quic-go/quic-go"
)

// Encrypt also serves the zone as "tls", "https" or "quic", with a certificate for the hosts.
func (d *DNS) Encrypt(scheme string, hosts ...string) (netip.AddrPort, error) {
	switch scheme {
	case "https":
		return d.startDoH(hosts)
	case "tls":
		return d.startDoT(hosts)
	case "quic":
		return d.startDoQ(hosts)
	}
	return netip.AddrPort{}, fmt.Errorf("unknown scheme %q", scheme)
}

func (d *DNS) startDoH(hosts []string) (netip.AddrPort, error) {
	origin := &Origin{Hosts: hosts, Handler: http.HandlerFunc(d.serveHTTP), OnConnect: d.countConnection}
	err := d.lab.Start(origin)
	return origin.Addr, err
}

func (d *DNS) startDoT(hosts []string) (netip.AddrPort, error) {
	config, err := d.tlsConfig(hosts)
	if err != nil {
		return netip.AddrPort{}, err
	}
	listener, err := tls.Listen("tcp", anyPort, config)
	if err != nil {
		return netip.AddrPort{}, err
	}
	d.lab.serve(listener, d.serveStream)
	return addrOf(listener.Addr()), nil
}

func (d *DNS) startDoQ(hosts []string) (netip.AddrPort, error) {
	config, err := d.tlsConfig(hosts)
	if err != nil {
		return netip.AddrPort{}, err
	}
	socket, err := net.ListenPacket("udp", anyPort)
	if err != nil {
		return netip.AddrPort{}, err
	}
	transport := &quic.Transport{Conn: socket}
	d.lab.closeLater(socket)
	d.lab.closeLater(transport)
	listener, err := transport.Listen(config, quicConfig())
	if err != nil {
		return netip.AddrPort{}, err
	}
	go d.acceptQUIC(context.Background(), listener)
	return addrOf(listener.Addr()), nil
}

func (d *DNS) tlsConfig(hosts []string) (*tls.Config, error) {
	cert, err := d.lab.CA.Issue(hosts...)
	if err != nil {
		return nil, err
	}
	return &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"dot", "doq"}}, nil
}

func (d *DNS) serveHTTP(w http.ResponseWriter, r *http.Request) {
	query, _ := io.ReadAll(r.Body)
	reply := d.respond(query, false)
	if reply == nil {
		<-r.Context().Done()
		return
	}
	w.Header().Set("Content-Type", "application/dns-message")
	w.Write(reply)
}

func (d *DNS) acceptQUIC(ctx context.Context, listener *quic.Listener) {
	for {
		conn, err := listener.Accept(ctx)
		if err != nil {
			return
		}
		d.countConnection()
		go d.serveQUIC(ctx, conn)
	}
}

func (d *DNS) serveQUIC(ctx context.Context, conn *quic.Conn) {
	defer conn.CloseWithError(0, "")
	for {
		stream, err := conn.AcceptStream(ctx)
		if err != nil {
			return
		}
		go d.serveQUICStream(stream)
	}
}

// serveQUICStream answers one query. Each message has its length in front (RFC 9250 §4.2).
func (d *DNS) serveQUICStream(stream *quic.Stream) {
	const lengthSize = 2
	framed, _ := io.ReadAll(stream)
	if len(framed) < lengthSize {
		return
	}
	reply := d.respond(framed[lengthSize:], false)
	if reply == nil {
		return
	}
	length := binary.BigEndian.AppendUint16(nil, uint16(len(reply)))
	stream.Write(append(length, reply...))
	stream.Close()
}
