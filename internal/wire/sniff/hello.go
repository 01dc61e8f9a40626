package sniff

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Constants of RFC 8446.
const (
	recordHandshake      = 22
	recordHeaderSize     = 5
	maxRecordSize        = 1 << 14
	handshakeClientHello = 1
	handshakeHeaderSize  = 4
	extensionServerName  = 0
	extensionALPN        = 16
)

// A helloAssembler joins the records that a ClientHello may be spread over.
type helloAssembler struct {
	used    int // bytes of the stream already taken apart
	message []byte
}

// size returns the length that the hello declares, or zero before it has.
func (h *helloAssembler) size() int {
	if len(h.message) < handshakeHeaderSize {
		return 0
	}
	return handshakeHeaderSize + (int(h.message[1])<<16 | int(h.message[2])<<8 | int(h.message[3]))
}

// feed takes the whole stream so far.
func (h *helloAssembler) feed(stream []byte) (o Opening, decided bool) {
	for {
		rest := stream[h.used:]
		if len(rest) > 0 && rest[0] != recordHandshake || len(rest) > 1 && rest[1] != 3 {
			return o, true
		}
		if len(rest) < recordHeaderSize {
			return o, false
		}
		size := int(rest[3])<<8 | int(rest[4])
		if size == 0 || size > maxRecordSize {
			return o, true
		}
		if len(rest) < recordHeaderSize+size {
			return o, false
		}
		h.used += recordHeaderSize + size
		if h.message = append(h.message, rest[recordHeaderSize:][:size]...); h.message[0] != handshakeClientHello {
			h.message = nil
			return o, true
		}
		if size := h.size(); size > 0 && len(h.message) >= size {
			return parseHello(h.message[handshakeHeaderSize:size]), true
		}
	}
}

// parseHello takes a malformed hello for another protocol. That includes one with a repeated name, which a server
// might read differently.
func parseHello(in cryptobyte.String) Opening {
	const versionAndRandom = 2 + 32
	var skipped, extensions cryptobyte.String
	if !in.Skip(versionAndRandom) || !in.ReadUint8LengthPrefixed(&skipped) || !in.ReadUint16LengthPrefixed(&skipped) ||
		!in.ReadUint8LengthPrefixed(&skipped) || !in.Empty() && !in.ReadUint16LengthPrefixed(&extensions) {
		return Opening{}
	}
	o := Opening{Protocol: TLS}
	var named bool
	for !extensions.Empty() {
		var kind uint16
		var data, list, item cryptobyte.String
		if !extensions.ReadUint16(&kind) || !extensions.ReadUint16LengthPrefixed(&data) {
			return Opening{}
		}
		switch kind {
		case extensionServerName:
			if named || !data.ReadUint16LengthPrefixed(&list) || !list.Skip(1) || !list.ReadUint16LengthPrefixed(&item) || !list.Empty() {
				return Opening{}
			}
			named = true
			o.Host, _ = hostname.Normalize(string(item))
		case extensionALPN:
			for data.ReadUint16LengthPrefixed(&list); list.ReadUint8LengthPrefixed(&item); {
				o.ALPN = append(o.ALPN, string(item))
			}
		}
	}
	return o
}
