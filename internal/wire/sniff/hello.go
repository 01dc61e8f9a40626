package sniff

import (
	"golang.org/x/crypto/cryptobyte"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Constants of RFC 8446.
const (
	recordHandshake      = 22
	recordVersionMajor   = 3
	recordHeaderSize     = 5
	maxRecordSize        = 1 << 14
	handshakeClientHello = 1
	handshakeHeaderSize  = 4
	extensionServerName  = 0
	extensionALPN        = 16
)

const extensionECH = 0xfe0d // RFC 9849 §5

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

// feed takes the whole stream so far, and reports whether that is enough to tell the protocol.
func (h *helloAssembler) feed(stream []byte) (first FirstBytes, decided bool) {
	for {
		fragment, valid := nextRecord(stream[h.used:])
		if !valid {
			return FirstBytes{Protocol: Other}, true
		}
		if fragment == nil {
			return FirstBytes{}, false
		}
		h.used += recordHeaderSize + len(fragment)
		h.message = append(h.message, fragment...)
		if h.message[0] != handshakeClientHello {
			h.message = nil
			return FirstBytes{Protocol: Other}, true
		}
		size := h.size()
		if size > 0 && len(h.message) >= size {
			return parseHello(h.message[handshakeHeaderSize:size]), true
		}
	}
}

// nextRecord returns the content of the handshake record that data begins with, or nil if it is not complete yet.
// valid is false as soon as one byte shows that data is no such record.
func nextRecord(data []byte) (fragment []byte, valid bool) {
	wrongType := len(data) > 0 && data[0] != recordHandshake
	wrongVersion := len(data) > 1 && data[1] != recordVersionMajor
	if wrongType || wrongVersion {
		return nil, false
	}
	if len(data) < recordHeaderSize {
		return nil, true
	}
	size := int(data[3])<<8 | int(data[4])
	if size == 0 || size > maxRecordSize {
		return nil, false
	}
	if len(data) < recordHeaderSize+size {
		return nil, true
	}
	return data[recordHeaderSize:][:size], true
}

// parseHello reads the body of a ClientHello. A malformed one counts as Other. So does one with two server names,
// since the server might pick the other.
func parseHello(hello cryptobyte.String) FirstBytes {
	extensions, ok := helloExtensions(hello)
	if !ok {
		return FirstBytes{Protocol: Other}
	}
	first := FirstBytes{Protocol: TLS}
	var sawServerName bool
	for !extensions.Empty() {
		var kind uint16
		var data cryptobyte.String
		if !extensions.ReadUint16(&kind) || !extensions.ReadUint16LengthPrefixed(&data) {
			return FirstBytes{Protocol: Other}
		}
		switch kind {
		case extensionServerName:
			name, ok := parseServerName(data)
			if !ok || sawServerName {
				return FirstBytes{Protocol: Other}
			}
			sawServerName = true
			first.Host, _ = hostname.Normalize(name)
		case extensionALPN:
			first.ALPN = appendALPN(first.ALPN, data)
		case extensionECH:
			const typeAndCipherSuite = 1 + 4
			first.ECH = data.Skip(typeAndCipherSuite) && data.ReadUint8(&first.ECHConfig)
		}
	}
	return first
}

// helloExtensions skips to the extensions of a ClientHello (RFC 8446 §4.1.2). Before TLS 1.3 it may have none.
func helloExtensions(hello cryptobyte.String) (extensions cryptobyte.String, ok bool) {
	const versionAndRandom = 2 + 32
	var sessionID, cipherSuites, compressionMethods cryptobyte.String
	ok = hello.Skip(versionAndRandom) &&
		hello.ReadUint8LengthPrefixed(&sessionID) &&
		hello.ReadUint16LengthPrefixed(&cipherSuites) &&
		hello.ReadUint8LengthPrefixed(&compressionMethods)
	if !ok || hello.Empty() {
		return nil, ok
	}
	ok = hello.ReadUint16LengthPrefixed(&extensions)
	return extensions, ok
}

// parseServerName reads a server_name extension that lists exactly one name (RFC 6066 §3).
func parseServerName(data cryptobyte.String) (string, bool) {
	const nameTypeSize = 1
	var list, name cryptobyte.String
	ok := data.ReadUint16LengthPrefixed(&list) &&
		list.Skip(nameTypeSize) &&
		list.ReadUint16LengthPrefixed(&name) &&
		list.Empty()
	return string(name), ok
}

// appendALPN appends the protocol ids of an ALPN extension, as far as it is well formed (RFC 7301 §3.1).
func appendALPN(ids []string, data cryptobyte.String) []string {
	var list, id cryptobyte.String
	if !data.ReadUint16LengthPrefixed(&list) {
		return ids
	}
	for list.ReadUint8LengthPrefixed(&id) {
		ids = append(ids, string(id))
	}
	return ids
}
