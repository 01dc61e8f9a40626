package certauth

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/shell"
)

func (c contents) whyNoCertificate() error {
	for _, block := range c.blocks {
		switch block.Type {
		case labelPKCS7, "CMS", "PKCS #7 SIGNED DATA":
			return c.adviseConversion("is a PKCS#7 bundle", "pkcs7 -print_certs"+c.inform(), "-certs.pem")
		case "TRUSTED CERTIFICATE":
			// Its trust settings may say that it is not to be trusted, so it is for the user to drop them.
			return c.adviseConversion("has OpenSSL's trust settings in its certificate", "x509", "-plain.pem")
		}
	}
	return c.whyNo("certificate")
}

func (c contents) whyNoKey() error {
	if !slices.ContainsFunc(c.blocks, isEncrypted) {
		return c.whyNo("private key")
	}
	command := "pkey"
	if c.isDER {
		command = "pkcs8" + c.inform()
	}
	return c.adviseConversion("holds a key that is encrypted with a pass phrase", command, "-plain.key")
}

// whyNo says what the file holds in place of what is wanted.
func (c contents) whyNo(wanted string) error {
	switch {
	case c.isBlank:
		return fmt.Errorf("%s is empty", c.file)
	case c.broken > 0:
		return fmt.Errorf("%s: no %s can be read from it: a PEM block is cut off or damaged", c.file, wanted)
	case len(c.blocks) == 0:
		return fmt.Errorf("%s: no PEM %s in it, and none in DER", c.file, wanted)
	case c.blocks[0].Type == labelPKCS12 && c.isDER:
		return c.adviseConversion("is a PKCS#12 bundle", pkcs12Command(c.blocks[0]), ".pem")
	case c.blocks[0].Type == labelJavaKeyStore:
		return fmt.Errorf("%s is a Java key store: export its %s with keytool", c.file, wanted)
	}
	return fmt.Errorf("%s holds no %s: it starts with a %.40q", c.file, wanted, c.blocks[0].Type)
}

// pkcs12Command writes the key and the certificates into one file, which serves for either.
func pkcs12Command(bundle *pem.Block) string {
	if bytes.Contains(bundle.Bytes, []byte(oidRC2)) { // from older versions of Windows, macOS and OpenSSL
		return "pkcs12 -nodes -legacy"
	}
	return "pkcs12 -nodes"
}

func (c contents) inform() string {
	if c.isDER {
		return " -inform DER"
	}
	return ""
}

// adviseConversion ends the message with an openssl command, so that it can be pasted.
func (c contents) adviseConversion(cause, command, suffix string) error {
	converted := unusedName(strings.TrimSuffix(c.file, filepath.Ext(c.file)), suffix)
	return fmt.Errorf("%s %s. Convert it, and use %s in its place: openssl %s -in %s -out %s",
		c.file, cause, converted, command, shell.Quote(c.file), shell.Quote(converted))
}

// unusedName returns a name that no file has, since openssl overwrites without asking.
func unusedName(stem, suffix string) string {
	name := stem + suffix
	for n := 2; exists(name); n++ {
		name = fmt.Sprintf("%s-%d%s", stem, n, suffix)
	}
	return name
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
