// Package ech reads and makes Encrypted Client Hello configurations (RFC 9849 §4).
package ech

import (
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/cryptobyte"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

const (
	version            = 0xfe0d
	mandatoryExtension = 0x8000 // the bit that marks an extension type as mandatory
	exportOnlyAEAD     = 0xffff // an HPKE AEAD id that cannot encrypt
	cipherSuiteSize    = 4      // a KDF id and an AEAD id
)

// ErrMalformed marks a list that cannot be taken apart into configs.
var ErrMalformed = errors.New("not an ECHConfigList")

// Usable returns the configs of an ECHConfigList that crypto/tls can use, in order. If there is none it says why.
// crypto/tls itself reports such lists with untyped errors, in the middle of a handshake.
func Usable(list []byte) ([][]byte, error) {
	in := cryptobyte.String(list)
	var configs cryptobyte.String
	if !in.ReadUint16LengthPrefixed(&configs) || !in.Empty() {
		return nil, ErrMalformed
	}
	var usable [][]byte
	reason := errors.New("the list is empty")
	for !configs.Empty() {
		start := configs
		var configVersion uint16
		var contents cryptobyte.String
		if !configs.ReadUint16(&configVersion) || !configs.ReadUint16LengthPrefixed(&contents) {
			return nil, fmt.Errorf("%w: a config is cut off", ErrMalformed)
		}
		config := start[:len(start)-len(configs)] // with its version and length
		if err := checkConfig(configVersion, contents); err != nil {
			reason = err
			continue
		}
		usable = append(usable, config)
	}
	if usable == nil {
		return nil, reason
	}
	return usable, nil
}

// ID returns the id by which a ClientHello names a config that Usable has returned.
func ID(config []byte) uint8 {
	const versionAndLength = 4
	return config[versionAndLength]
}

// PublicName returns the name that a ClientHello with this list shows, or nothing if the list cannot be used.
func PublicName(list []byte) string {
	const versionAndLength = 4
	configs, err := Usable(list)
	if err != nil {
		return ""
	}
	first, _ := parseContents(configs[0][versionAndLength:])
	return string(first.publicName)
}

// configContents holds the fields of an ECHConfigContents that decide whether it is usable.
type configContents struct {
	kemID                                           uint16
	publicKey, cipherSuites, publicName, extensions cryptobyte.String
}

func parseContents(in cryptobyte.String) (c configContents, ok bool) {
	ok = in.Skip(1) && // config_id
		in.ReadUint16(&c.kemID) &&
		in.ReadUint16LengthPrefixed(&c.publicKey) &&
		in.ReadUint16LengthPrefixed(&c.cipherSuites) &&
		len(c.cipherSuites)%cipherSuiteSize == 0 &&
		in.Skip(1) && // maximum_name_length
		in.ReadUint8LengthPrefixed(&c.publicName) &&
		in.ReadUint16LengthPrefixed(&c.extensions) &&
		in.Empty()
	return c, ok
}

// checkConfig says why crypto/tls cannot use a config, if it cannot.
func checkConfig(configVersion uint16, contents cryptobyte.String) error {
	if configVersion != version {
		return fmt.Errorf("unknown version %#04x", configVersion)
	}
	c, ok := parseContents(contents)
	if !ok {
		return errors.New("a config is malformed")
	}
	kem, err := hpke.NewKEM(c.kemID)
	if err != nil {
		return fmt.Errorf("unknown KEM %#04x", c.kemID)
	}
	if _, err := kem.NewPublicKey(c.publicKey); err != nil {
		return errors.New("bad public key")
	}
	if !hasKnownSuite(c.cipherSuites) {
		return errors.New("no known cipher suite")
	}
	if !isPublicName(strings.ToLower(string(c.publicName))) {
		return fmt.Errorf("bad public name %q", c.publicName)
	}
	return checkExtensions(c.extensions)
}

// checkExtensions rejects every mandatory extension, since crypto/tls supports none (RFC 9849 §4.2).
func checkExtensions(extensions cryptobyte.String) error {
	for !extensions.Empty() {
		var extensionType uint16
		var data cryptobyte.String
		if !extensions.ReadUint16(&extensionType) || !extensions.ReadUint16LengthPrefixed(&data) {
			return errors.New("an extension is malformed")
		}
		if extensionType&mandatoryExtension != 0 {
			return fmt.Errorf("unknown mandatory extension %#04x", extensionType)
		}
	}
	return nil
}

func hasKnownSuite(suites cryptobyte.String) bool {
	var kdf, aead uint16
	for suites.ReadUint16(&kdf) && suites.ReadUint16(&aead) {
		_, kdfErr := hpke.NewKDF(kdf)
		_, aeadErr := hpke.NewAEAD(aead)
		if kdfErr == nil && aeadErr == nil && aead != exportOnlyAEAD {
			return true
		}
	}
	return false
}

// isPublicName reports whether crypto/tls accepts name as a public name, which needs two or more labels.
func isPublicName(name string) bool {
	return hostname.IsStrictName(name) && strings.Contains(name, ".")
}

// List joins configs into an ECHConfigList, the form that clients and DNS use.
func List(configs ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
		for _, config := range configs {
			b.AddBytes(config)
		}
	})
	return b.BytesOrPanic()
}

// NewKey makes a server's key: X25519, HKDF-SHA256 and AES-128-GCM.
func NewKey(id uint8, publicName string) (tls.EncryptedClientHelloKey, error) {
	private, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return tls.EncryptedClientHelloKey{}, err
	}
	var b cryptobyte.Builder
	b.AddUint16(version)
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
		b.AddUint8(id)
		b.AddUint16(hpke.DHKEM(ecdh.X25519()).ID())
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(private.PublicKey().Bytes()) })
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
			b.AddUint16(hpke.HKDFSHA256().ID())
			b.AddUint16(hpke.AES128GCM().ID())
		})
		b.AddUint8(0) // maximum_name_length: unknown
		b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(publicName)) })
		b.AddUint16(0) // no extensions
	})
	config, err := b.Bytes()
	return tls.EncryptedClientHelloKey{Config: config, PrivateKey: private.Bytes(), SendAsRetry: true}, err
}
