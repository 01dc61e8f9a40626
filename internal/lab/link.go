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

const linkBufferSize = 64 << 10

// A Link stands between a client and a server, on TCP and UDP, as a network does. It delays, drops and records.
type Link struct {
	To    netip.AddrPort
	Delay time.Duration // each way

	Addr      netip.AddrPort // set by StartLink
	DropUDP   atomic.Bool    // in both directions
	RejectTCP atomic.Bool    // new connections are closed at once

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
	l.serve(tcp, k.relayTCP)
	l.closeLater(udp)
	go k.relayUDP(udp)
	return nil
}

// Overheard returns all that crossed the link over TCP, and the datagrams that clients sent.
func (k *Link) Overheard() (stream []byte, datagrams [][]byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stream, k.datagrams
}

func (k *Link) recordStream(data []byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stream = append(k.stream, data...)
}

func (k *Link) recordDatagram(data []byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.datagrams = append(k.datagrams, bytes.Clone(data))
}

func (k *Link) relayTCP(client net.Conn) {
	if k.RejectTCP.Load() {
		return
	}
	time.Sleep(2 * k.Delay) // the kernel has answered the SYN at once, so that round trip is paid here
	server, err := net.Dial("tcp", k.To.String())
	if err != nil {
		return
	}
	relay := func(from, to net.Conn) {
		defer to.Close()
		k.copyDelayed(from, func(data []byte) {
			k.recordStream(data)
			to.Write(data)
		})
	}
	go relay(server, client)
	relay(client, server)
}

func (k *Link) relayUDP(socket net.PacketConn) {
	flows := map[string]*udpFlow{} // by the client's address
	defer func() {
		for _, flow := range flows {
			flow.close()
		}
	}()
	buf := make([]byte, linkBufferSize)
	for {
		n, client, err := socket.ReadFrom(buf)
		if err != nil {
			return
		}
		if k.DropUDP.Load() {
			continue
		}
		flow := flows[client.String()]
		if flow == nil {
			flow, err = k.openFlow(socket, client)
			if err != nil {
				continue
			}
			flows[client.String()] = flow
		}
		k.recordDatagram(buf[:n])
		flow.toServer.push(buf[:n])
	}
}

// A udpFlow is one client's socket to the server.
type udpFlow struct {
	server   net.Conn
	toServer *delayQueue
}

// openFlow also starts the goroutine that passes the server's datagrams back, which ends with the flow.
func (k *Link) openFlow(socket net.PacketConn, client net.Addr) (*udpFlow, error) {
	server, err := net.Dial("udp", k.To.String())
	if err != nil {
		return nil, err
	}
	go k.copyDelayed(server, func(data []byte) {
		if !k.DropUDP.Load() {
			socket.WriteTo(data, client)
		}
	})
	toServer := newDelayQueue(k.Delay, func(data []byte) { server.Write(data) })
	return &udpFlow{server, toServer}, nil
}

func (f *udpFlow) close() {
	f.toServer.close()
	f.server.Close()
}

// copyDelayed delivers what each read returns, after the link's delay, until a read fails.
func (k *Link) copyDelayed(from io.Reader, deliver func([]byte)) {
	queue := newDelayQueue(k.Delay, deliver)
	defer queue.close()
	buf := make([]byte, linkBufferSize)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		queue.push(buf[:n])
	}
}

// A delayQueue delivers packets in order, each a fixed time after it was pushed. It owns one goroutine.
type delayQueue struct {
	delay   time.Duration
	packets chan delayedPacket
	running sync.WaitGroup
}

type delayedPacket struct {
	data []byte
	due  time.Time
}

func newDelayQueue(delay time.Duration, deliver func([]byte)) *delayQueue {
	q := &delayQueue{delay: delay, packets: make(chan delayedPacket, 1024)}
	q.running.Go(func() {
		for packet := range q.packets {
			time.Sleep(time.Until(packet.due))
			deliver(packet.data)
		}
	})
	return q
}

// push queues a copy of data.
func (q *delayQueue) push(data []byte) {
	q.packets <- delayedPacket{bytes.Clone(data), time.Now().Add(q.delay)}
}

// close returns when the last packet has been delivered.
func (q *delayQueue) close() {
	close(q.packets)
	q.running.Wait()
}
