package interop

// These tests do what an error page says: they paste its flags and commands into a shell.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"html"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var setApart = regexp.MustCompile(`<pre>(.*)</pre>`)

// adviceFor returns the command or flag, with the given start, on the error page of an http URL.
func (p *proxy) adviceFor(url, start string) string {
	p.t.Helper()
	page := p.curl("http", "-H", "Accept: text/html", url)
	for _, match := range setApart.FindAllStringSubmatch(page, -1) {
		if code := html.UnescapeString(match[1]); strings.HasPrefix(code, start) {
			return code
		}
	}
	p.t.Fatalf("no %s in:\n%s", start, page)
	return ""
}

// shellWords returns the arguments that a shell makes of text.
func shellWords(t *testing.T, text string) []string {
	return strings.Split(strings.TrimSuffix(run(t, "bash", "-c", `shopt -s failglob; printf '%s\n' `+text), "\n"), "\n")
}

// A mishap is a request that fails, for a site that answers "mended" once the advice has been followed.
type mishap struct {
	url      string
	flags    []string // that stay
	replaced []string // that the advice takes the place of
}

func TestFlagsOnErrorPagesMend(t *testing.T) {
	// plainSite serves a.test without TLS, and has these records too, as formats that take its port.
	plainSite := func(l *labtest.Lab, records ...string) (url string) {
		port := l.Origin(&lab.Origin{Name: "mended", Plain: true}).Port
		l.Zone(strings.Join(append(records, "a.test A 127.0.0.1 ; %[1]d"), "\n"), port)
		return fmt.Sprint("http://a.test:", port, "/")
	}
	with := func(flags ...string) func(*labtest.Lab) mishap {
		return func(l *labtest.Lab) mishap { return mishap{url: plainSite(l), flags: flags} }
	}
	for name, arrange := range map[string]func(*labtest.Lab) mishap{
		"--allow":     with("--allow", "b.test"),
		"--allow-net": with("--private", "deny"),
		"--clients":   with("--clients", "127.0.0.2/32"),
		"--ip-family": with("--ip-family", "ipv6"),
		"--no-svcb for a record without TLS": func(l *labtest.Lab) mishap {
			return mishap{url: plainSite(l, "_%[1]d._https.a.test HTTPS 1 .")}
		},
		"--no-svcb for a redirect back": func(l *labtest.Lab) mishap {
			back := func(w http.ResponseWriter, r *http.Request) {
				http.Redirect(w, r, "http://"+r.Host+"/", http.StatusFound)
			}
			secure := l.Origin(&lab.Origin{Handler: http.HandlerFunc(back)})
			return mishap{url: plainSite(l, fmt.Sprintf("_%%[1]d._https.a.test HTTPS 1 . port=%d", secure.Port))}
		},
		"--no-svcb for a stale ECH key": func(l *labtest.Lab) mishap {
			port := l.Origin(&lab.Origin{Name: "mended", Hosts: []string{"a.test"}}).Port
			l.Zone("a.test A 127.0.0.1\n_%d._https.a.test HTTPS 1 . ech=%s", port, l.ECH(l.Origin(&lab.Origin{})))
			ca := l.T.TempDir()
			return mishap{url: fmt.Sprint("https://a.test:", port), flags: []string{"--intercept", "a.test", "--intercept-ca", ca}}
		},
		"--ca-file": func(l *labtest.Lab) mishap {
			other := labtest.New(l.T)
			l.T.Chdir(l.T.TempDir())
			labtest.Check(l.T, os.WriteFile("issuer.pem", other.CA.PEM(), 0o600))
			l.Zone("a.test HTTPS 1 . ipv4hint=127.0.0.1 port=%d", other.Origin(&lab.Origin{Name: "mended"}).Port)
			return mishap{url: "http://a.test/"}
		},
		"--route for a target without TLS": func(l *labtest.Lab) mishap {
			return wronglyRouted(l, "https://"+l.Origin(&lab.Origin{Name: "mended", Plain: true}).Addr.String())
		},
		"--route for a target with TLS": func(l *labtest.Lab) mishap {
			return wronglyRouted(l, local(serveOnlyTLS(l)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := labtest.New(t)
			m := arrange(l)
			before := startProxy(l, l.DNS.Addr.String(), append(m.replaced, m.flags...)...)
			advice := before.trusting(m.flags).adviceFor(m.url, strings.Fields(name)[0]+" ")
			after := startProxy(l, l.DNS.Addr.String(), append(m.flags, shellWords(t, advice)...)...)
			labtest.Contains(t, after.trusting(m.flags).curl("http", m.url), "mended")
		})
	}
}

// trusting makes curl trust the interception CA, if the flags end with one.
func (p *proxy) trusting(flags []string) *proxy {
	if n := len(flags); n >= 2 && flags[n-2] == "--intercept-ca" {
		p.caFile = filepath.Join(flags[n-1], "ca.pem")
	}
	return p
}

func wronglyRouted(l *labtest.Lab, target string) mishap {
	return mishap{
		url:      "https://app.dev.test/",
		flags:    []string{"--intercept-ca", l.T.TempDir()},
		replaced: []string{"--route", "*.dev.test=" + target},
	}
}

// serveOnlyTLS starts a server that hangs up on plain HTTP, as Node's does. Go's own would answer 400.
func serveOnlyTLS(l *labtest.Lab) (port uint16) {
	cert, err := l.CA.Issue("127.0.0.1")
	labtest.Check(l.T, err)
	return l.TCP(func(conn *net.TCPConn) {
		secured := tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{*cert}})
		if _, err := http.ReadRequest(bufio.NewReader(secured)); err == nil {
			fmt.Fprint(secured, "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nmended")
		}
	})
}

func TestRouteThatAnErrorPageSuggestsServesTheName(t *testing.T) {
	l := labtest.New(t)
	port := l.Origin(&lab.Origin{Name: "mended", Plain: true}).Port
	advice := startProxy(l, l.DNS.Addr.String()).adviceFor("http://app.test/", "--route ")
	advice = strings.Replace(advice, "3000", fmt.Sprint(port), 1)
	after := startProxy(l, l.DNS.Addr.String(), append(shellWords(t, advice), "--intercept-ca", t.TempDir())...)
	labtest.Contains(t, after.curl("http", "http://app.test/"), "mended")
}

func TestLimitThatAnErrorPageSuggestsLetsTheClientIn(t *testing.T) {
	for _, flag := range []string{"--max-connections", "--client-connections"} {
		l := labtest.New(t)
		origin := l.Origin(&lab.Origin{Name: "mended", Plain: true})
		startOccupied := func(flags ...string) *proxy {
			p := startProxy(l, "off", flags...)
			conn, err := net.Dial("tcp", p.addr)
			labtest.Check(t, err)
			t.Cleanup(func() { conn.Close() })
			fmt.Fprintf(conn, "CONNECT %s HTTP/1.0\r\n\r\n", origin.Addr)
			_, err = conn.Read(make([]byte, 1))
			labtest.Check(t, err)
			return p
		}
		url := "http://" + origin.Addr.String()
		advice := startOccupied(flag, "1").adviceFor(url, flag)
		labtest.Contains(t, startOccupied(shellWords(t, advice)...).curl("http", url), "mended")
	}
}

func TestCommandsOnErrorPagesSeeWhatTheProxySaw(t *testing.T) {
	l := labtest.New(t)
	closed := l.ClosedPort()
	l.Zone("cdn.test A 127.0.0.1")
	t.Setenv("HOME", t.TempDir())
	records := filepath.Join(os.Getenv("HOME"), "Ann's $(zone)")
	zone := fmt.Sprintf("lost HTTPS 1 gone.test.\ndown HTTPS 1 cdn.test. port=%d\n", closed)
	labtest.Check(t, os.WriteFile(records, []byte(zone), 0o600))
	p := startProxy(l, l.DNS.Addr.String(), "--records", records, "--records-origin", "test")

	resolved, _ := try(t, "bash", "-c", p.adviceFor("http://lost.test/", "svcbproxy resolve "))
	labtest.Contains(t, resolved, l.DNS.Addr.String(), "local records", "gone.test", "NXDOMAIN")
	checked, _ := try(t, "bash", "-c", p.adviceFor("http://down.test/", "svcbproxy check "))
	labtest.Contains(t, checked, local(closed), "refused")
}
