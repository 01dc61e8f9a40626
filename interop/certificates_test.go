package interop

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const (
	newKey = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
	// makeRoot writes root.pem and root.key.
	makeRoot = "openssl req -x509 " + newKey + " -keyout root.key -out root.pem -subj /CN=root"
)

// advisedCommand matches the file that an error says to use, and the command that makes it.
var advisedCommand = regexp.MustCompile(`use (.*) in its place: (openssl .*)`)

func TestOpenSSLFilesAreReadOrTheAdviceWorks(t *testing.T) {
	need(t, "openssl")
	t.Chdir(t.TempDir())
	run(t, "sh", "-c", makeRoot)
	const pkcs12 = "pkcs12 -export -in root.pem -inkey root.key -passout pass:secret"
	for i, tt := range []struct {
		make  string
		flags string // that take the file
		cause string // of the refusal, or empty if the file is read
	}{
		{"x509 -in root.pem -outform DER", "tls-cert tls-client-ca ca-file", ""},
		{"x509 -in root.pem -text", "tls-cert ca-file", ""},
		{"pkey -in root.key -outform DER", "tls-key", ""},
		{"pkcs8 -topk8 -nocrypt -in root.key -outform DER", "tls-key", ""},
		{"pkey -in root.key -aes256 -passout pass:secret", "tls-key", "encrypted"},
		{"ec -in root.key -aes128 -passout pass:secret", "tls-key", "encrypted"},
		{"pkcs8 -topk8 -in root.key -outform DER -passout pass:secret", "tls-key", "encrypted"},
		{"pkcs8 -topk8 -v1 PBE-SHA1-3DES -in root.key -outform DER -passout pass:secret", "tls-key", "encrypted"},
		{pkcs12, "tls-cert tls-key tls-client-ca ca-file intercept-ca", "PKCS#12"},
		{pkcs12 + " -legacy", "tls-key", "PKCS#12"},
		{"crl2pkcs7 -nocrl -certfile root.pem", "tls-cert", "PKCS#7"},
		{"crl2pkcs7 -nocrl -certfile root.pem -outform DER", "ca-file", "PKCS#7"},
		{"x509 -in root.pem -trustout -addtrust serverAuth", "ca-file", "trust settings"},
	} {
		file := fmt.Sprintf("Bob's $HOME %d.bin", i)
		run(t, "openssl", append(strings.Fields(tt.make), "-out", file)...)
		for flag := range strings.FieldsSeq(tt.flags) {
			output, err := checkWith(t, flag, file)
			labtest.Equal(t, tt.make+": refused: "+output, err != nil, tt.cause != "")
			if tt.cause == "" {
				continue
			}
			labtest.Contains(t, output, tt.cause)
			advice := advisedCommand.FindStringSubmatch(output)
			if advice == nil {
				t.Fatalf("%s: no command in %q", tt.make, output)
			}
			run(t, "sh", "-c", "echo secret | setsid --wait "+advice[2]) // without a terminal, openssl asks on standard input
			output, err = checkWith(t, flag, advice[1])
			if err != nil {
				t.Errorf("%s: after %s: %s", tt.make, advice[2], output)
			}
		}
	}
}

// checkWith runs config check with a file for one flag, and root.pem and root.key for the rest of a TLS listener.
func checkWith(t *testing.T, flag, file string) (string, error) {
	t.Helper()
	values := map[string]string{"tls-cert": "root.pem", "tls-key": "root.key", "intercept-ca": "ca", flag: file}
	args := []string{"config", "check", "--listen-tls", local(freePort(t)), "--intercept", "a.test"}
	for name, value := range values {
		args = append(args, "--"+name, value)
	}
	return try(t, binary, args...)
}

func TestCurlTrustsOnlyTheRootOfASubordinateCA(t *testing.T) {
	need(t, "openssl", "curl")
	t.Chdir(t.TempDir())
	run(t, "sh", "-ec", makeRoot+`
		openssl req -x509 `+newKey+` -keyout sub.key -out sub.pem -subj /CN=sub -CA root.pem -CAkey root.key
		cat sub.key root.pem sub.pem > all.pem
		mkdir mkcert; cp root.pem mkcert/rootCA.pem; cp root.key mkcert/rootCA-key.pem`)
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{Name: "the shop"})
	records := labtest.File(t, "records", aliasedZone(origin.Port))
	for _, ca := range []string{"all.pem", "mkcert"} {
		p := startProxy(l, "off", "--records", records, "--intercept", "shop.test", "--intercept-ca", ca)
		labtest.Contains(t, run(t, "curl", "-sS", "--cacert", "root.pem", "-x", p.addr, "https://shop.test/"), "the shop")
	}

	files, err := os.ReadDir("mkcert")
	labtest.Check(t, err)
	labtest.Equal(t, "files in mkcert's folder", len(files), 2)
	// The file with the key is not the one to install.
	advice := run(t, binary, "ca", "--intercept-ca", "all.pem")
	labtest.Contains(t, advice, `issued by "CN=root"`, `NODE_EXTRA_CA_CERTS="$PWD/svcbproxy-ca.pem"`)
}
