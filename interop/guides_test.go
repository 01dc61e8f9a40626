package interop

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
)

// TestGuides runs each line of the guides' sh blocks, with the lab as the Internet and free ports in place of the usual
// ones. A line that ends in "# prints: TEXT" must print that; any other must succeed.
func TestGuides(t *testing.T) {
	need(t, "curl", "openssl")
	docs, err := filepath.Abs("../docs")
	labtest.Check(t, err)
	for _, guide := range []string{"browsers", "developers", "gateway", "publishing"} {
		t.Run(guide, func(t *testing.T) {
			l := labtest.New(t)
			origin := l.Origin(&lab.Origin{Protocols: []string{"h3", "h2", "http/1.1"}, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == check.WellKnownPath {
					_, port, _ := strings.Cut(fmt.Sprint(r.Context().Value(http.LocalAddrContextKey)), ":")
					fmt.Fprintf(w, `{"regeninterval": 3600, "endpoints": [{"params": {"port": %q, "ipv4hint": ["127.0.0.1"]}}]}`, port)
				} else {
					fmt.Fprintln(w, "hello")
				}
			})})
			l.Zone("example.com HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, l.ECH(origin))
			proxyPort, adminPort := freePort(t), freePort(t)
			for name, value := range map[string]string{
				"DNS": l.DNS.Addr.String(), "CA_FILE": l.CAFile(), "LISTEN": local(proxyPort), "ADMIN": local(adminPort), "ALLOW_NET": "127.0.0.1",
			} {
				t.Setenv("SVCBPROXY_"+name, value)
			}
			t.Chdir(t.TempDir())
			labtest.Check(t, os.CopyFS("docs", os.DirFS(docs)))
			labtest.Check(t, os.WriteFile("dev-ca.pem", l.CA.PEM(), 0o600))
			page, err := os.ReadFile(filepath.Join(docs, guide+".md"))
			labtest.Check(t, err)
			text := strings.NewReplacer("3128", fmt.Sprint(proxyPort), "3129", fmt.Sprint(adminPort), "8443", fmt.Sprint(origin.Port)).Replace(string(page))

			checked := 0
			for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(text, -1) {
				for line := range strings.Lines(block[1]) {
					command, want, prints := strings.Cut(strings.TrimSpace(line), "# prints: ")
					switch assignment, exports := strings.CutPrefix(command, "export "); {
					case exports:
						name, value, _ := strings.Cut(assignment, "=")
						t.Setenv(name, value)
					case strings.HasSuffix(command, "&"):
						start(t, "sh", "-c", "exec "+strings.TrimSuffix(command, "&")).await("try +curl")
					case prints:
						output, _ := try(t, "sh", "-c", command)
						labtest.Contains(t, output, want)
						checked++
					default:
						run(t, "sh", "-c", command)
					}
				}
			}
			if checked == 0 {
				t.Error("the guide has no command to check")
			}
		})
	}
}
