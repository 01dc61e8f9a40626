package interop

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A ledger is the application behind nginx. It counts how often it has acted on each POST.
type ledger struct {
	mu    sync.Mutex
	acted map[string]int
}

func (l *ledger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost {
		l.mu.Lock()
		l.acted[r.URL.Path]++
		l.mu.Unlock()
	}
	size, _ := io.Copy(io.Discard, r.Body)
	fmt.Fprint(w, r.Header.Get("Seen-Protocol"), " ", r.URL.Path, " ", size)
}

// startReloadingNginx passes requests on to an application, and ends each connection after a few.
func startReloadingNginx(l *labtest.Lab, application *lab.Origin, port int, listenOptions string) *process {
	l.T.Helper()
	cert, key := l.CertFiles("a.test")
	dir := l.T.TempDir()
	config := fmt.Sprintf(`
		daemon off; worker_processes 1; pid %[1]s/pid; error_log stderr notice; events {}
		http {
			access_log off;
			client_body_temp_path %[1]s; proxy_temp_path %[1]s;
			fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
			client_body_buffer_size 1m;
			keepalive_requests 20;
			upstream application { server %s; keepalive 32; }
			server {
				listen %s %s; ssl_certificate %s; ssl_certificate_key %s;
				location / {
					proxy_pass http://application; proxy_http_version 1.1; proxy_next_upstream off;
					proxy_set_header Connection ""; proxy_set_header Seen-Protocol $server_protocol;
				}
			}
		}`, dir, application.Addr, local(port), listenOptions, cert, key)
	nginx := start(l.T, "nginx", "-e", "stderr", "-p", dir, "-c", labtest.File(l.T, "nginx.conf", config))
	nginx.await(`start worker process \d`)
	return nginx
}

// reloadNginx returns once the old worker has begun to close its connections.
func reloadNginx(nginx *process) {
	nginx.t.Helper()
	retired := func() int { return strings.Count(nginx.printed(), "gracefully shutting down") }
	before := retired()
	labtest.Check(nginx.t, nginx.Process.Signal(syscall.SIGHUP))
	labtest.Eventually(nginx.t, "a reload", func() bool { return retired() > before })
}

func TestNoPOSTIsLostOrRepeatedWhileNginxReloads(t *testing.T) {
	t.Run("HTTP/1.1", func(t *testing.T) {
		l, port := labtest.New(t), freePort(t)
		l.Zone("a.test A 127.0.0.1")
		postThroughReloads(l, port, "", fmt.Sprint("http://a.test:", port), "HTTP/1.1")
	})
	t.Run("HTTP/2", func(t *testing.T) {
		l, port := labtest.New(t), freePort(t)
		l.Zone("a.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", port)
		postThroughReloads(l, port, "ssl http2", "http://a.test", "HTTP/2.0")
	})
}

func postThroughReloads(l *labtest.Lab, port int, listenOptions, site, protocol string) {
	const posts, clients, postsPerReload = 10000, 16, 500
	t, book := l.T, &ledger{acted: map[string]int{}}
	nginx := startReloadingNginx(l, l.Origin(&lab.Origin{Plain: true, Handler: book}), port, listenOptions)
	p := startProxy(l, l.DNS.Addr.String(), "--access-log=off")
	transport := &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: p.addr}), MaxIdleConnsPerHost: clients}
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport, Timeout: 3 * labtest.Patience}

	var next, failed atomic.Int64
	var running sync.WaitGroup
	defer running.Wait()
	reloadsDue := make(chan struct{}, posts/postsPerReload)
	for range clients {
		running.Go(func() {
			for n := next.Add(1); n <= posts; n = next.Add(1) {
				if n%postsPerReload == 1 {
					reloadsDue <- struct{}{}
				}
				err := postNumber(client, site, protocol, n)
				if err != nil && failed.Add(1) <= 10 {
					t.Errorf("POST %d: %v", n, err)
				}
			}
		})
	}
	for range cap(reloadsDue) {
		<-reloadsDue
		reloadNginx(nginx)
	}
	running.Wait()

	labtest.Equal(t, "POSTs that failed", failed.Load(), 0)
	book.mu.Lock()
	defer book.mu.Unlock()
	labtest.Equal(t, "POSTs acted on", len(book.acted), posts)
	for path, times := range book.acted {
		labtest.Equal(t, "times that "+path+" was acted on", times, 1)
	}
}

// postNumber sends a POST whose size and framing depend on n. Some follow a GET, which leaves a connection in the pool.
func postNumber(client *http.Client, site, protocol string, n int64) error {
	path, size := fmt.Sprint("/", n), n%2000
	if n%100 == 0 {
		size = n * 20
	}
	if n%7 == 0 {
		resp, err := client.Get(site + path)
		if err := expectAnswer(resp, err, fmt.Sprint(protocol, " ", path, " 0")); err != nil {
			return fmt.Errorf("the GET before it: %w", err)
		}
	}
	var body io.Reader = strings.NewReader(strings.Repeat("x", int(size)))
	if n%31 == 0 {
		body = io.MultiReader(body) // which hides the length
	}
	resp, err := client.Post(site+path, "text/plain", body)
	return expectAnswer(resp, err, fmt.Sprint(protocol, " ", path, " ", size))
}

func expectAnswer(resp *http.Response, err error, want string) error {
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	got, err := io.ReadAll(resp.Body)
	if err == nil && string(got) != want {
		return fmt.Errorf("got %s %q, want %q", resp.Status, got, want)
	}
	return err
}
