package certauth

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// The PEM labels that are told apart. A DER file gets the label that its PEM form would have.
const (
	labelCertificate  = "CERTIFICATE"
	labelKey          = "PRIVATE KEY"
	labelEncryptedKey = "ENCRYPTED PRIVATE KEY"
	labelPKCS7        = "PKCS7"
	labelPKCS12       = "PKCS12"
	labelJavaKeyStore = "JKS"
)

// contents are what a file of certificates or keys holds.
type contents struct {
	file    string
	blocks  []*pem.Block
	isDER   bool
	isBlank bool
	broken  int // PEM blocks that cannot be decoded
}

// readContents reads a file in PEM or DER.
func readContents(file string) (contents, error) {
	info, err := os.Stat(file)
	if err == nil && info.IsDir() {
		return contents{}, fmt.Errorf("%s is a folder: name the file in it", file)
	}
	raw, err := textfile.Keys.ReadBytes(file)
	if err != nil {
		return contents{}, err
	}
	return parseContents(file, raw), nil
}

func parseContents(file string, raw []byte) contents {
	c := contents{file: file, blocks: derBlocks(raw)}
	if len(c.blocks) > 0 {
		c.isDER = true
		return c
	}
	text, err := textfile.Decode(raw)
	if err != nil {
		return c
	}
	c.isBlank = strings.TrimSpace(text) == ""
	c.blocks, c.broken = pemBlocks(text)
	if len(c.blocks) == 0 && c.broken == 0 {
		c.blocks = base64Blocks(text)
	}
	return c
}

var (
	indentation = regexp.MustCompile(`(?m)^[ \t]+`)
	beginLine   = regexp.MustCompile(`(?m)^-----BEGIN `)
	endLine     = regexp.MustCompile(`(?m)^-----END `)
	// gluedBlocks matches where cat joined two files, of which the first had no final line break.
	gluedBlocks = regexp.MustCompile(`(?m)^(-----END [A-Z0-9 ]+-----)[ \x{feff}]*(-----BEGIN )`)
	// flattened matches a file that became one line on its way through JSON or a variable.
	flattened = regexp.MustCompile(`\A\s*["']?-----BEGIN [^\n]*-----END [^\n]*\s*\z`)
	marker    = regexp.MustCompile(`-----(?:BEGIN|END) [A-Z0-9 ]+-----`)
)

// pemBlocks also reads blocks whose lines were damaged by pasting. A block that is commented out stays so.
func pemBlocks(text string) (blocks []*pem.Block, broken int) {
	if flattened.MatchString(text) {
		text = strings.NewReplacer(`\r`, "", `\n`, "", `\/`, "/").Replace(text)
		text = marker.ReplaceAllString(text, "\n$0\n")
	}
	text = indentation.ReplaceAllString(text, "")
	text = gluedBlocks.ReplaceAllString(text, "$1\n$2")
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	// The decoder passes over a broken block without a word, so the blocks are counted by their first and last lines.
	begun, ended := len(beginLine.FindAllStringIndex(text, -1)), len(endLine.FindAllStringIndex(text, -1))
	return blocks, max(begun, ended, len(blocks)) - len(blocks)
}

// base64Blocks reads PEM without its first and last lines, or a whole PEM file in base64, as Kubernetes shows a secret.
func base64Blocks(text string) []*pem.Block {
	raw, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		return nil
	}
	blocks, _ := pemBlocks(string(raw))
	if len(blocks) > 0 {
		return blocks
	}
	blocks = derBlocks(raw)
	if len(blocks) > 0 && blocks[0].Type != labelCertificate && blocks[0].Type != labelKey {
		return nil // openssl could not convert it from this form
	}
	return blocks
}

// derBlocks returns what a binary file holds, or nothing if that is not known.
func derBlocks(raw []byte) []*pem.Block {
	var blocks []*pem.Block
	certs, _ := x509.ParseCertificates(raw)
	for _, cert := range certs {
		blocks = append(blocks, &pem.Block{Type: labelCertificate, Bytes: cert.Raw})
	}
	label := derLabel(raw)
	if len(blocks) == 0 && label != "" {
		return []*pem.Block{{Type: label, Bytes: raw}}
	}
	return blocks
}

// Object identifiers in DER, with their tag and length.
const (
	oidPKCS7Data   = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01"     // 1.2.840.113549.1.7.1, the wrapper of PKCS#12
	oidPKCS7Signed = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"     // 1.2.840.113549.1.7.2
	arcPKCS5       = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05"         // 1.2.840.113549.1.5.*, encryption by password
	arcPKCS12PBE   = "\x06\x0a\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01"     // 1.2.840.113549.1.12.1.*, the same
	oidRC2         = "\x06\x0a\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01\x06" // 1.2.840.113549.1.12.1.6
)

// derLabel tells containers by the identifier near their start. That also works for BER, which some exports are in.
func derLabel(raw []byte) string {
	const headSize = 32
	head := raw[:min(len(raw), headSize)]
	has := func(oid string) bool { return bytes.Contains(head, []byte(oid)) }
	switch {
	case bytes.HasPrefix(head, []byte("\xfe\xed\xfe\xed")):
		return labelJavaKeyStore
	case has(oidPKCS7Data):
		return labelPKCS12
	case has(oidPKCS7Signed):
		return labelPKCS7
	case has(arcPKCS5), has(arcPKCS12PBE):
		return labelEncryptedKey
	}
	_, err := parseKey(raw)
	if err != nil {
		return ""
	}
	return labelKey
}

// parseKey reads a private key in PKCS#8, PKCS#1 or SEC 1.
func parseKey(der []byte) (crypto.Signer, error) {
	rsaKey, err := x509.ParsePKCS1PrivateKey(der)
	if err == nil {
		return rsaKey, nil
	}
	ecKey, err := x509.ParseECPrivateKey(der)
	if err == nil {
		return ecKey, nil
	}
	key, _ := x509.ParsePKCS8PrivateKey(der)
	signer, canSign := key.(crypto.Signer)
	if !canSign {
		return nil, errors.New("it is damaged, or is not RSA, Ed25519 or ECDSA on a named curve P-256, P-384 or P-521")
	}
	return signer, nil
}

// certificates returns those that can be read. It fails if there is none.
func (c contents) certificates() ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	var parseErr error
	for _, block := range c.blocks {
		if block.Type != labelCertificate || len(block.Headers) > 0 {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			parseErr = err
			continue
		}
		certs = append(certs, cert)
	}
	switch {
	case len(certs) > 0:
		return certs, nil
	case parseErr != nil:
		return nil, fmt.Errorf("%s: the certificate cannot be read: %w", c.file, parseErr)
	}
	return nil, c.whyNoCertificate()
}

// key returns the first private key.
func (c contents) key() (crypto.Signer, error) {
	for _, block := range c.blocks {
		if !strings.HasSuffix(block.Type, labelKey) || isEncrypted(block) {
			continue
		}
		key, err := parseKey(block.Bytes)
		if err == nil {
			return key, nil
		}
		if block.Type != "OPENSSH PRIVATE KEY" {
			return nil, fmt.Errorf("%s: the key cannot be read: %w", c.file, err)
		}
	}
	return nil, c.whyNoKey()
}

func isEncrypted(block *pem.Block) bool {
	return block.Type == labelEncryptedKey || strings.Contains(block.Headers["Proc-Type"], "ENCRYPTED")
}
