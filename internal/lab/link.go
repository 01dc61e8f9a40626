package lab

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// A Link stands between a client and a server, on TCP and UDP, as a network does: it delays, and it can listen in.
type Link struct {
	To    netip.AddrPort
	Delay time.Duration // each way

	Addr    netip.AddrPort // set by StartLink
	DropUDP atomic.Bool

	mu        sync.Mutex
	stream    []byte
	datagrams [][]byte
}

// StartLink starts a link.
func (l *Lab) StartLink(k *Link) error {
	tcp, udp, err := listenBoth("")
	if err != nil {
		return err
	}
	k.Addr = addrOf(tcp.Addr())
	l.serve(tcp, k.carryStream)
	l.own(udp)
	go k.carryDatagrams(udp)
	return nil
}

// Overheard returns all that crossed the link over TCP, and the datagrams that clients sent.
func (k *Link) Overheard() (stream []byte, datagrams [][]byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stream, k.datagrams
}

type parcel struct {
	data []byte
	due  time.Time
}

// line returns a channel whose parcels go to send when they are due, in order, and one that closes after the last.
func line(send func([]byte)) (chan<- parcel, <-chan struct{}) {
	parcels, done := make(chan parcel, 1024), make(chan struct{})
	go func() {
		defer close(done)
		for p := range parcels {
			time.Sleep(time.Until(p.due))
			send(p.data)
		}
	}()
	return parcels, done
}

func (k *Link) pump(from io.Reader, send func([]byte)) {
	parcels, done := line(send)
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		if err != nil {
			close(parcels)
			<-done
			return
		}
		parcels <- parcel{bytes.Clone(buf[:n]), time.Now().Add(k.Delay)}
	}
}

func (k *Link) carryStream(client net.Conn) {
	time.Sleep(2 * k.Delay) // the kernel has answered the SYN at once, so that round trip is paid here
	server, err := net.Dial("tcp", k.To.String())
	if err != nil {
		return
	}
	carry := func(from, to net.Conn) {
		defer to.Close()
		k.pump(from, func(data []byte) {
			k.mu.Lock()
			k.stream = append(k.stream, data...)
			k.mu.Unlock()
			to.Write(data)
		})
	}
	go carry(server, client)
	carry(client, server)
}

func (k *Link) carryDatagrams(socket net.PacketConn) {
	lines := map[string]chan<- parcel{}
	for buf := make([]byte, 64<<10); ; {
		n, from, err := socket.ReadFrom(buf)
		if err != nil {
			break
		}
		if k.DropUDP.Load() {
			continue
		}
		if lines[from.String()] == nil {
			server, err := net.Dial("udp", k.To.String())
			if err != nil {
				continue
			}
			parcels, done := line(func(data []byte) { server.Write(data) })
			lines[from.String()] = parcels
			go func() { <-done; server.Close() }()
			go k.pump(server, func(data []byte) {
				if !k.DropUDP.Load() {
					socket.WriteTo(data, from)
				}
			})
		}
		data := bytes.Clone(buf[:n])
		k.mu.Lock()
		k.datagrams = append(k.datagrams, data)
		k.mu.Unlock()
		lines[from.String()] <- parcel{data, time.Now().Add(k.Delay)}
	}
	for _, parcels := range lines {
		close(parcels)
	}
}
