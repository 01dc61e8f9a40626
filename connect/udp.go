package connect

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"
	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

const (
	udpProtocol = "connect-udp"
	udpPath     = "/.well-known/masque/udp/" // then {target_host}/{target_port}/

	capsuleDatagram = 0
	contextUDP      = 0
	maxPayload      = 65527
)

// Packets is the client's end of a CONNECT-UDP flow. One goroutine may read while another writes.
type Packets interface {
	// ReadPacket returns the next UDP payload, which is valid until the next call, or io.EOF at the flow's end.
	ReadPacket() ([]byte, error)
	WritePacket(payload []byte) error
	io.Closer
}

// ErrPayloadTooLarge is from ReadPacket, for a payload that no UDP datagram can hold. It ends the flow (RFC 9298 §5).
var ErrPayloadTooLarge = errors.New("a UDP payload of more than 65527 bytes")

// IsUDPUpgrade reports whether an HTTP/1.1 request asks this proxy for CONNECT-UDP.
func IsUDPUpgrade(method, target string, header http.Header) bool {
	asksForUDP := method == http.MethodGet &&
		httpguts.HeaderValuesContainsToken(header["Upgrade"], udpProtocol) &&
		httpguts.HeaderValuesContainsToken(header["Connection"], "upgrade")
	if !asksForUDP {
		return false
	}
	// An absolute URL with any other path is a request to be forwarded.
	return strings.HasPrefix(target, "/") || strings.Contains(target, udpPath)
}

// IsUDPRequest reports whether an HTTP/3 request is CONNECT-UDP.
func IsUDPRequest(r *http.Request) bool {
	return r.Method == http.MethodConnect && r.Proto == udpProtocol
}

// ParseUDPTarget reads the destination from a request target that follows the default URI template. The host comes
// back as from ParseTarget.
func ParseUDPTarget(target string) (host string, port uint16, err error) {
	_, rest, found := strings.Cut(target, udpPath)
	escaped, digits, _ := strings.Cut(strings.TrimSuffix(rest, "/"), "/")
	host, err = url.PathUnescape(escaped)
	if !found || err != nil {
		return "", 0, errors.New("the path must be " + udpPath + "HOST/PORT/")
	}
	if host, err = hostname.Normalize(host); err != nil {
		return "", 0, err
	}
	port, err = hostname.ParsePort(digits)
	return host, port, err
}

// UDPUpgradeHeader returns the fields of the 101 response that opens a flow over HTTP/1.1.
func UDPUpgradeHeader(status Status) http.Header {
	return http.Header{
		"Connection":                {"Upgrade"},
		"Upgrade":                   {udpProtocol},
		http3.CapsuleProtocolHeader: {"?1"},
		"Proxy-Status":              {status.String()},
	}
}

// NewCapsules returns the flow that a stream carries in DATAGRAM capsules (RFC 9297 §3.5).
func NewCapsules(stream io.ReadWriteCloser) Packets {
	return &capsules{ReadWriteCloser: stream, in: bufio.NewReader(stream)}
}

type capsules struct {
	io.ReadWriteCloser
	in *bufio.Reader
}

func (c *capsules) ReadPacket() ([]byte, error) {
	for {
		kind, err := quicvarint.Read(c.in)
		if err != nil {
			return nil, err
		}
		payload, isUDP, err := c.readValue(kind)
		if errors.Is(err, io.EOF) {
			return nil, io.ErrUnexpectedEOF
		}
		if err != nil || isUDP {
			return payload, err
		}
	}
}

// readValue reads the length and the value of a capsule. It skips any but a UDP payload, whatever its size.
func (c *capsules) readValue(kind uint64) (payload []byte, isUDP bool, err error) {
	const maxContextID = 8
	size, err := quicvarint.Read(c.in)
	if err != nil {
		return nil, false, err
	}
	start, err := c.in.Peek(int(min(size, maxContextID)))
	if err != nil {
		return nil, false, err
	}
	rest, hasUDPContext := udpPayload(start)
	if kind != capsuleDatagram || !hasUDPContext {
		_, err = io.CopyN(io.Discard, c.in, int64(size))
		return nil, false, err
	}
	contextIDSize := len(start) - len(rest)
	if size > uint64(contextIDSize+maxPayload) {
		return nil, false, ErrPayloadTooLarge
	}
	value := make([]byte, size)
	if _, err := io.ReadFull(c.in, value); err != nil {
		return nil, false, err
	}
	return value[contextIDSize:], true, nil
}

// udpPayload removes the context ID from an HTTP datagram. It reports false for any context but UDP's, whose datagrams
// are dropped (RFC 9298 §5).
func udpPayload(datagram []byte) ([]byte, bool) {
	id, n, err := quicvarint.Parse(datagram)
	if err != nil || id != contextUDP {
		return nil, false
	}
	return datagram[n:], true
}

func (c *capsules) WritePacket(payload []byte) error {
	const contextIDSize = 1
	capsule := []byte{capsuleDatagram}
	capsule = quicvarint.Append(capsule, uint64(contextIDSize+len(payload)))
	capsule = append(capsule, contextUDP)
	capsule = append(capsule, payload...)
	_, err := c.Write(capsule)
	return err
}

// AcceptUDP tells an HTTP/3 client that its flow is open, and returns it.
func AcceptUDP(w http.ResponseWriter, status Status) (Packets, error) {
	streamer, ok := w.(http3.HTTPStreamer)
	if !ok {
		return nil, errors.New("CONNECT-UDP on a stream needs HTTP/3")
	}
	w.Header().Set(http3.CapsuleProtocolHeader, "?1")
	w.Header().Set("Proxy-Status", status.String())
	if err := sendOK(w); err != nil {
		return nil, err
	}
	stream := streamer.HTTPStream()
	d := &datagrams{
		stream:   stream,
		capsules: NewCapsules(&http3Conn{Stream: stream}),
		peer:     w.(http3.Settingser),
		incoming: make(chan []byte),
	}
	d.ctx, d.end = context.WithCancelCause(context.Background())
	go d.readCapsules()
	go d.readDatagrams()
	return d, nil
}

// datagrams is a flow over HTTP/3, where a client may use both QUIC datagrams and capsules. A goroutine reads each,
// until the flow is closed.
type datagrams struct {
	stream   *http3.Stream
	capsules Packets
	peer     http3.Settingser
	incoming chan []byte
	ctx      context.Context
	end      context.CancelCauseFunc
}

// readCapsules delivers the payloads that come on the stream, and ends the flow when the stream ends.
func (d *datagrams) readCapsules() {
	for d.ctx.Err() == nil {
		payload, err := d.capsules.ReadPacket()
		if err != nil {
			d.end(err)
			return
		}
		d.deliver(payload)
	}
}

// readDatagrams delivers the payloads that come in QUIC datagrams. An error here does not end the flow.
func (d *datagrams) readDatagrams() {
	for d.ctx.Err() == nil {
		datagram, err := d.stream.ReceiveDatagram(d.ctx)
		if err != nil {
			return
		}
		if payload, ok := udpPayload(datagram); ok {
			d.deliver(payload)
		}
	}
}

// deliver waits until ReadPacket takes the payload, or the flow ends.
func (d *datagrams) deliver(payload []byte) {
	select {
	case d.incoming <- payload:
	case <-d.ctx.Done():
	}
}

func (d *datagrams) ReadPacket() ([]byte, error) {
	select {
	case payload := <-d.incoming:
		return payload, nil
	case <-d.ctx.Done():
		return nil, context.Cause(d.ctx)
	}
}

// WritePacket drops a payload that does not fit a QUIC datagram. A capsule could carry it, but that would mislead the
// path MTU discovery of the tunnelled protocol (RFC 9298 §6.1).
func (d *datagrams) WritePacket(payload []byte) error {
	select {
	case <-d.peer.ReceivedSettings():
	case <-d.ctx.Done():
		return context.Cause(d.ctx)
	}
	if !d.peer.Settings().EnableDatagrams {
		return d.capsules.WritePacket(payload)
	}
	err := d.stream.SendDatagram(append([]byte{contextUDP}, payload...))
	if _, tooLarge := errors.AsType[*quic.DatagramTooLargeError](err); tooLarge {
		return nil
	}
	return err
}

func (d *datagrams) Close() error {
	d.end(io.EOF)
	return d.capsules.Close()
}
