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
	if scheme == "https" {
		origin := &Origin{Hosts: hosts, Handler: http.HandlerFunc(d.serveHTTP), OnConnect: d.countConnection}
		err := d.lab.Start(origin)
		return origin.Addr, err
	}
	cert, err := d.lab.CA.Issue(hosts...)
	if err != nil {
		return netip.AddrPort{}, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"dot", "doq"}}
	switch scheme {
	case "tls":
		listener, err := tls.Listen("tcp", "127.0.0.1:0", config)
		if err != nil {
			return netip.AddrPort{}, err
		}
		d.lab.serve(listener, d.serveStream)
		return addrOf(listener.Addr()), nil
	case "quic":
		socket, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			return netip.AddrPort{}, err
		}
		transport := &quic.Transport{Conn: socket}
		d.lab.own(socket)
		d.lab.own(transport)
		listener, err := transport.Listen(config, nil)
		if err != nil {
			return netip.AddrPort{}, err
		}
		go d.acceptQUIC(context.Background(), listener)
		return addrOf(listener.Addr()), nil
	}
	return netip.AddrPort{}, fmt.Errorf("unknown scheme %q", scheme)
}

func (d *DNS) serveHTTP(w http.ResponseWriter, r *http.Request) {
	query, _ := io.ReadAll(r.Body)
	if reply := d.respond(query, false); reply != nil {
		w.Header().Set("Content-Type", "application/dns-message")
		w.Write(reply)
		return
	}
	<-r.Context().Done()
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
		go func() {
			query, _ := io.ReadAll(stream)
			if reply := d.respond(query[min(2, len(query)):], false); reply != nil {
				stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
				stream.Close()
			}
		}()
	}
}
