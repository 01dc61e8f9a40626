package certauth

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t *testing.T, name, content string) string {
	t.Helper()
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// newCA makes an authority that may have others below it. Without a parent it is a root.
func newCA(name string, parent *Authority, validity time.Duration) *Authority {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := newTemplate(name, validity)
	template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign
	if parent == nil {
		parent = &Authority{Certificate: template, key: key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, parent.Certificate, key.Public(), parent.key))
	return &Authority{Certificate: must(x509.ParseCertificate(der)), key: key}
}

func pems(a *Authority) (cert, key string) { return string(a.PEM()), string(must(a.KeyPEM())) }

func derOf(text string) string {
	block, _ := pem.Decode([]byte(text))
	return string(block.Bytes)
}

func TestFormsThatAreRead(t *testing.T) {
	t.Chdir(t.TempDir())
	ca := newCA("root", nil, time.Hour)
	cert, key := pems(ca)
	other, _ := pems(newCA("other", nil, time.Hour))
	encode := func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	for name, form := range map[string]func(string) string{
		"DER":           derOf,
		"bare base64":   func(s string) string { return encode(derOf(s)) + "\r\n" },
		"PEM in base64": encode,
		"indented":      func(s string) string { return "tls: |\n  " + strings.ReplaceAll(s, "\n", "\r\n  ") },
		"a JSON string": func(s string) string { return fmt.Sprintf("%q\n", s) },
		"spaces":        func(s string) string { return strings.ReplaceAll(s, "\n", " ") },
		"UTF-16": func(s string) string {
			return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s))
		},
		"glued to others": func(s string) string { return strings.TrimSpace(other) + strings.TrimSpace(s) + other },
		"all in one":      func(string) string { return key + other + cert },
	} {
		t.Run(name, func(t *testing.T) {
			pair, err := LoadPair(write(t, "cert", form(cert)), write(t, "key", form(key)))
			if err != nil || !bytes.Equal(pair.Certificate[0], ca.Certificate.Raw) {
				t.Fatalf("got %v, or the wrong certificate first", err)
			}
			pool := x509.NewCertPool()
			err = AddFiles(pool, "cert")
			_, verifyErr := ca.Certificate.Verify(x509.VerifyOptions{Roots: pool})
			if err != nil || verifyErr != nil {
				t.Errorf("as a root: %v, %v", err, verifyErr)
			}
			if flaws := Flaws("cert"); flaws != nil {
				t.Errorf("got the flaws %q", flaws)
			}
		})
	}
}

func TestRootThatIsCommentedOutIsNotTrusted(t *testing.T) {
	t.Chdir(t.TempDir())
	kept := newCA("kept", nil, time.Hour)
	dropped, _ := pems(newCA("dropped", nil, time.Hour))
	for _, comment := range []string{"#" + dropped, "# " + strings.ReplaceAll(dropped, "\n", " ") + "\n"} {
		pool := x509.NewCertPool()
		err := AddFiles(pool, write(t, "roots", comment+string(kept.PEM())))
		if err != nil || !pool.Equal(kept.Pool()) {
			t.Errorf("got %v, or other roots than the one", err)
		}
		if AddFiles(pool, write(t, "roots", comment)) == nil {
			t.Error("a file of comments was taken")
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	t.Chdir(t.TempDir())
	ca := newCA("root", nil, time.Hour)
	cert, key := pems(ca)
	expiredCert, expiredKey := pems(newCA("old", nil, -time.Minute))
	leaf := must(ca.Issue("a.test"))
	write(t, "key-plain.key", "in the way")
	for _, tt := range []struct{ cert, key, want string }{
		{"\n", key, "cert is empty"},
		{"\x00\x01\x02", key, "cert: no PEM certificate in it, and none in DER"},
		{cert[:100], key, "cut off or damaged"},
		{key, cert, `cert holds no certificate: it starts with a "PRIVATE KEY"`},
		{cert, cert, `key holds no private key: it starts with a "CERTIFICATE"`},
		{strings.ReplaceAll(key, labelKey, labelCertificate), key, "cert: the certificate cannot be read"},
		{cert, strings.ReplaceAll(cert, labelCertificate, labelKey), "key: the key cannot be read"},
		{cert, strings.ReplaceAll(key, labelKey, labelEncryptedKey), "openssl pkey -in key -out key-2-plain.key"},
		{"\xfe\xed\xfe\xed\x00", key, "Java key store"},
		{cert, expiredKey, "does not match"},
		{expiredCert, expiredKey, "cert has expired"},
		{string(CertificatePEM(leaf.Leaf)), string(must(KeyPEM(leaf.PrivateKey))), "not the certificate of a CA"},
	} {
		_, err := Load(write(t, "cert", tt.cert), write(t, "key", tt.key))
		if !strings.Contains(fmt.Sprint(err), tt.want) {
			t.Errorf("got %v, want %q", err, tt.want)
		}
	}
}

func TestSubordinateSendsItsChain(t *testing.T) {
	t.Chdir(t.TempDir())
	root := newCA("root", nil, time.Hour)
	middle := newCA("middle", root, time.Hour)
	cert, key := pems(newCA("proxy", middle, time.Hour))
	namesake := newCA("middle", root, time.Hour)
	file := write(t, "all", string(root.PEM())+string(namesake.PEM())+cert+key+string(middle.PEM()))
	issued := must(must(Load(file, file)).Issue("a.test"))

	want := []string{string(issued.Leaf.Raw), derOf(cert), string(middle.Certificate.Raw)}
	if fmt.Sprintf("%q", issued.Certificate) != fmt.Sprintf("%q", want) {
		t.Errorf("got a chain of %d, want the leaf, the proxy's CA and the one above it", len(issued.Certificate))
	}
}

func TestLocate(t *testing.T) {
	cert, key := pems(newCA("root", nil, time.Hour))
	for _, tt := range []struct {
		present, path string
		want          Files
	}{
		{"", ".", ownFiles},
		{"tls.crt tls.key ca.crt", ".", ownFiles},
		{"rootCA.pem rootCA-key.pem", ".", mkcertFiles},
		{"rootCA.pem", ".", mkcertFiles},
		{"rootCA.pem rootCA-key.pem ca.pem ca.key", ".", ownFiles},
		{"rootCA.pem rootCA-key.pem ca.pem", ".", ownFiles},
		{"rootCA.pem rootCA-key.pem ca.pem ca.key", "rootCA.pem", mkcertFiles},
		{"ca.crt ca.key", ".", Files{"ca.crt", "ca.key"}},
		{"ca.pem ca-key.pem", ".", Files{"ca.pem", "ca-key.pem"}},
		{"ca.p12", ".", Files{"ca.p12", "ca.p12"}},
		{"squid.pem", "squid.pem", Files{"squid.pem", "squid.pem"}},
	} {
		dir := t.TempDir()
		for name := range strings.FieldsSeq(tt.present) {
			write(t, filepath.Join(dir, name), cert)
		}
		if got := Locate(filepath.Join(dir, tt.path)); got != tt.want.in(dir) {
			t.Errorf("%s among %q: got %v, want %v", tt.path, tt.present, got, tt.want)
		}
	}
	dir := t.TempDir()
	both := write(t, filepath.Join(dir, "ca.pem"), key+cert)
	if got := Locate(dir); got != (Files{both, both}) {
		t.Errorf("with the key in ca.pem: got %v", got)
	}
}

func TestAuthorityThatCannotIssueIsAFlaw(t *testing.T) {
	t.Chdir(t.TempDir())
	root := newCA("root", nil, time.Hour)
	flawsOf := func(usage x509.KeyUsage, key crypto.PublicKey) string {
		template := newTemplate("sub", time.Hour)
		template.IsCA, template.KeyUsage = true, usage
		der := must(x509.CreateCertificate(rand.Reader, template, root.Certificate, key, root.key))
		return strings.Join(AuthorityFlaws(write(t, "ca.der", string(der))), "\n")
	}
	shortKey := &rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 511), E: 65537}
	for want, got := range map[string]string{
		"":                     flawsOf(x509.KeyUsageCertSign, root.key.Public()),
		"lacks keyCertSign":    flawsOf(x509.KeyUsageDigitalSignature, root.key.Public()),
		"fewer than 1024 bits": flawsOf(0, shortKey),
	} {
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("got the flaws %q, want %q", got, want)
		}
	}
}

func FuzzContents(f *testing.F) {
	cert, key := pems(newCA("root", nil, time.Hour))
	// Short words stand for whole blocks. The fuzzer minimises each new input, in time that grows with the square of its length.
	blocks := strings.NewReplacer("<c>", cert, "<k>", key, "<C>", derOf(cert), "<K>", derOf(key), "<q>", fmt.Sprintf("%q", cert),
		"<b>", "-----BEGIN CERTIFICATE-----", "<e>", "-----END CERTIFICATE-----")
	for _, seed := range []string{"<c><k>", "<C>", "<K>", "<q>", " <b>\nMAA=\n<e>", "MAA=", oidPKCS7Data} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, short string) {
		c := parseContents("named", []byte(blocks.Replace(short)))
		_, certErr := c.certificates()
		_, keyErr := c.key()
		for _, err := range []error{certErr, keyErr} {
			if err != nil && (!strings.HasPrefix(err.Error(), "named") || strings.Contains(err.Error(), "\n")) {
				t.Errorf("%q is not one line that names the file", err)
			}
		}
	})
}
