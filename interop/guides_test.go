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
	guides := []string{
		"access-log", "browsers", "client-svcb", "confine", "developers", "files", "gateway", "learn",
		"publishing", "routes", "run", "zones",
	}
	for _, guide := range guides {
		t.Run(guide, func(t *testing.T) {
			l := labtest.New(t)
			ports := setUpGuideEnvironment(t, l)
			if guide == "run" { // which uses the default CA, and has env write a bundle
				t.Setenv("XDG_CONFIG_HOME", t.TempDir())
				t.Setenv("XDG_CACHE_HOME", t.TempDir())
			}
			t.Chdir(t.TempDir())
			labtest.Check(t, os.CopyFS("docs", os.DirFS(docs)))
			labtest.Check(t, os.WriteFile("dev-ca.pem", l.CA.PEM(), 0o600))
			page, err := os.ReadFile(filepath.Join(docs, guide+".md"))
			labtest.Check(t, err)

			lines := shellLines(ports.Replace(string(page)))
			if !strings.Contains(strings.Join(lines, "\n"), printsMarker) {
				t.Error("the guide has no command to check")
			}
			for _, line := range lines {
				runGuideLine(t, line)
			}
		})
	}
}

const printsMarker = "# prints: "

// setUpGuideEnvironment starts example.com in the lab, and sets the variables that point svcbproxy at the lab. It
// returns a replacer that turns the guides' ports into those that are used here.
func setUpGuideEnvironment(t *testing.T, l *labtest.Lab) *strings.Replacer {
	origin := l.Origin(&lab.Origin{Protocols: []string{"h3", "h2", "http/1.1"}, Handler: http.HandlerFunc(serveExampleSite)})
	l.Zone("example.com HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, l.ECH(origin))
	proxyPort, adminPort := freePort(t), freePort(t)
	t.Setenv("SVCBPROXY_DNS", l.DNS.Addr.String())
	t.Setenv("SVCBPROXY_RECORD_WAIT", labtest.Patience.String())
	t.Setenv("SVCBPROXY_CA_FILE", l.CAFile())
	t.Setenv("SVCBPROXY_LISTEN", local(proxyPort))
	t.Setenv("SVCBPROXY_ADMIN", local(adminPort))
	t.Setenv("SVCBPROXY_ALLOW_NET", "127.0.0.1")
	devServer := l.Origin(&lab.Origin{Plain: true, Handler: origin.Handler})
	return strings.NewReplacer(
		"3128", fmt.Sprint(proxyPort), "3129", fmt.Sprint(adminPort), "8443", fmt.Sprint(origin.Port), "5173", fmt.Sprint(devServer.Port),
	)
}

// serveExampleSite serves an origin-svcb document that points to this server, and "hello" at every other path.
func serveExampleSite(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != check.WellKnownPath {
		fmt.Fprintln(w, "hello")
		return
	}
	ownAddress := fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
	_, port, _ := strings.Cut(ownAddress, ":")
	fmt.Fprintf(w, `{"regeninterval": 3600, "endpoints": [{"params": {"port": %q, "ipv4hint": ["127.0.0.1"]}}]}`, port)
}

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// shellLines returns the lines of a Markdown page's sh blocks.
func shellLines(page string) (lines []string) {
	for _, block := range shellBlock.FindAllStringSubmatch(page, -1) {
		for line := range strings.Lines(block[1]) {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines
}

// runGuideLine runs a line in a shell of its own. An export, or a proxy in the background, lasts until the test ends.
func runGuideLine(t *testing.T, line string) {
	command, want, checksOutput := strings.Cut(line, printsMarker)
	assignment, isExport := strings.CutPrefix(command, "export ")
	job, inBackground := strings.CutSuffix(command, "&")
	switch {
	case isExport:
		name, value, _ := strings.Cut(assignment, "=")
		t.Setenv(name, value)
	case inBackground:
		server := start(t, "sh", "-c", "exec "+job)
		server.await("try +curl") // the last line of its banner
	case checksOutput:
		output, _ := try(t, "sh", "-c", command)
		labtest.Contains(t, output, want)
	default:
		run(t, "sh", "-c", command)
	}
}
