package interop

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// startFileNginx serves a folder over HTTP/1.1 and HTTP/2, with nginx's own defaults.
func startFileNginx(l *labtest.Lab, host, root string) int {
	l.T.Helper()
	cert, key := l.CertFiles(host)
	port, dir := freePort(l.T), l.T.TempDir()
	config := fmt.Sprintf(`
		daemon off; master_process off; pid %[1]s/pid; events {}
		http {
			access_log off;
			client_body_temp_path %[1]s; proxy_temp_path %[1]s;
			fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
			server { listen %s ssl http2; ssl_certificate %s; ssl_certificate_key %s; root %s; }
		}`, dir, local(port), cert, key, root)
	start(l.T, "nginx", "-e", "stderr", "-p", dir, "-c", labtest.File(l.T, "nginx.conf", config))
	awaitPort(l.T, port)
	return port
}

// These clients close without waiting for nginx's close_notify, so most of their tunnels end in a reset.
func TestSuccessfulFetchesAreLoggedAsOK(t *testing.T) {
	const fetches = 20
	l, root := labtest.New(t), t.TempDir()
	repo := filepath.Join(root, "repo")
	run(t, "git", "init", "-q", repo)
	run(t, "git", "-C", repo, "-c", "user.name=test", "-c", "user.email=test@a.test", "commit", "-q", "--allow-empty", "-m", "one")
	run(t, "git", "-C", repo, "update-server-info")
	l.Zone("a.test A 127.0.0.1")
	url := fmt.Sprintf("https://a.test:%d/repo/.git", startFileNginx(l, "a.test", root))

	clients := map[string]func(*proxy){
		"curl h2":      func(p *proxy) { p.curl("http", "-f", url+"/HEAD") },
		"curl h1":      func(p *proxy) { p.curl("http", "-f", "--http1.1", url+"/HEAD") },
		"curl closing": func(p *proxy) { p.curl("http", "-f", "--http1.1", "-H", "Connection: close", url+"/HEAD") },
		"curl SOCKS":   func(p *proxy) { p.curl("socks5h", "-f", url+"/HEAD") },
		"git": func(p *proxy) {
			run(p.t, "git", "-C", repo, "-c", "http.proxy=http://"+p.addr, "-c", "http.sslCAInfo="+p.caFile, "fetch", "-q", url)
		},
	}
	t.Setenv("GIT_SSL_CAINFO", l.CAFile())
	for name, fetch := range clients {
		for _, path := range []string{"--no-fast-path=false", "--no-fast-path"} {
			t.Run(name+" "+path, func(t *testing.T) {
				p := startProxy(&labtest.Lab{Lab: l.Lab, T: t}, l.DNS.Addr.String(), "--access-log=-", path)
				for range fetches {
					fetch(p)
				}
				logged := func() int { return strings.Count(p.printed(), `"outcome":`) }
				labtest.Eventually(t, "every tunnel is logged", func() bool { return logged() >= fetches })
				log := p.printed()
				labtest.Equal(t, "tunnels logged as ok", strings.Count(log, `"outcome":"ok"`), strings.Count(log, `"outcome":`))
			})
		}
	}
}
