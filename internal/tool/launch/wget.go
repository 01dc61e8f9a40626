package launch

import (
	"cmp"
	"io/fs"
	"os"
	"regexp"
	"runtime"
)

// A wget that is built on GnuTLS, as Debian's is, reads no CA variable. So it gets a copy of its system-wide file, with
// one more line. The user's own .wgetrc is read after that, as ever.
const (
	wgetrcVariable = "SYSTEM_WGETRC"
	wgetrcName     = "svcbproxy-wgetrc"
)

var wgetrcCALine = regexp.MustCompile(`(?m)^ca_certificate = .*` + regexp.QuoteMeta(pemName) + `\n`)

// A wgetrc is wget's system-wide file.
type wgetrc struct {
	text string
	perm fs.FileMode // it may hold a password
}

// readWgetrc returns nil outside Linux, where the file's place is not known and wget reads SSL_CERT_FILE.
func readWgetrc(user Environment) *wgetrc {
	if runtime.GOOS != "linux" {
		return nil
	}
	path := cmp.Or(user.Get(wgetrcVariable), "/etc/wgetrc")
	text, _ := os.ReadFile(path) // wget does without it too
	rc := &wgetrc{text: wgetrcCALine.ReplaceAllString(string(text), ""), perm: publicFile}
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o004 == 0 {
		rc.perm = 0o600
	}
	if rc.text != "" && rc.text[len(rc.text)-1] != '\n' {
		rc.text += "\n"
	}
	return rc
}

func (rc *wgetrc) trusting(pem string) []byte {
	return []byte(rc.text + "ca_certificate = " + pem + "\n")
}
