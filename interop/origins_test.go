package interop

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http/cgi"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	xproxy "golang.org/x/net/proxy"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// nginx sends GOAWAY after every fifth request here.
func TestNginxOverHTTP2(t *testing.T) {
	l := labtest.New(t)
	l.Zone("a.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", startNginx(l, "a.test"))
	p := startProxy(l, l.DNS.Addr.String())
	const target = "/a//b/%2F|c?x=1;y=%zz"
	labtest.Contains(t, p.curl("http", "-g", "--path-as-is", "-H", "User-Agent:", "http://a.test"+target), "HTTP/2.0 a.test GET "+target+" []")
	labtest.Equal(t, "POSTs answered", strings.Count(p.curl("http", "-d", "body", "http://a.test/[1-23]"), "HTTP/2.0 a.test POST"), 23)
}

// nameInQUIC plays the datagrams to a server without the ECH key. QUIC's first packets are encrypted with keys that
// anyone on the path can derive, so searching their bytes would prove nothing.
func nameInQUIC(t *testing.T, datagrams [][]byte) string {
	names := make(chan string, len(datagrams))
	observer, err := quic.ListenAddr("127.0.0.1:0", &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		names <- hello.ServerName
		return nil, errors.New("only looking")
	}}, nil)
	labtest.Check(t, err)
	defer observer.Close()
	conn, err := net.Dial("udp", observer.Addr().String())
	labtest.Check(t, err)
	defer conn.Close()
	// Later ones go to the real server's connection id, and acknowledge packets that the observer never sent.
	const idEnd = 6 + 8
	for _, datagram := range datagrams {
		if bytes.Equal(datagram[1:idEnd], datagrams[0][1:idEnd]) {
			conn.Write(datagram)
		}
	}
	select {
	case name := <-names:
		return name
	case <-time.After(labtest.Patience):
		t.Fatal("no ClientHello among the datagrams")
		return ""
	}
}

func TestOriginNameIsNotOnTheWire(t *testing.T) {
	for _, protocol := range []string{"h2", "h3"} {
		for _, withECH := range []bool{true, false} { // without it, the same observer must see the name
			t.Run(fmt.Sprint(protocol, " ech=", withECH), func(t *testing.T) {
				l := labtest.New(t)
				origin := l.Origin(&lab.Origin{Protocols: []string{protocol}})
				dot, err := l.DNS.Encrypt("tls", "dns.test")
				labtest.Check(t, err)
				web, dns, params := l.Link(origin.Addr, 300*time.Millisecond), l.Link(dot, 0), "" // so that the hello has left before any answer
				if withECH {
					params = "ech=" + l.ECH(origin)
				}
				l.Zone("secret.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1 %s", protocol, web.Addr.Port(), params)
				p := startProxy(l, fmt.Sprintf("tls://dns.test:%d#127.0.0.1", dns.Addr.Port()))
				labtest.Contains(t, p.curl("http", "http://secret.test/"), "Seen-Protocol: HTTP/"+protocol[1:], fmt.Sprint("Seen-Ech: ", withECH))

				overheard, datagrams := web.Overheard()
				if protocol == "h3" {
					overheard = []byte(nameInQUIC(t, datagrams))
				}
				lookups, _ := dns.Overheard()
				labtest.Equal(t, "the origin's name is seen", bytes.Contains(overheard, []byte("secret")), !withECH)
				labtest.Equal(t, "the public name is seen", bytes.Contains(overheard, []byte(lab.PublicName)), withECH)
				labtest.Equal(t, "the look-up is seen", len(lookups) == 0 || bytes.Contains(lookups, []byte("secret")), false)
			})
		}
	}
}

func TestGitClones(t *testing.T) {
	need(t, "git")
	l, dir := labtest.New(t), t.TempDir()
	run(t, "git", "init", "-q", dir+"/repo")
	run(t, "git", "-C", dir+"/repo", "-c", "user.name=test", "-c", "user.email=test@a.test", "commit", "-q", "--allow-empty", "-m", "the one commit")
	git, _ := exec.LookPath("git")
	origin := l.Origin(&lab.Origin{Handler: &cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + dir, "GIT_HTTP_EXPORT_ALL=1"}}})
	l.Zone("git.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", origin.Port)
	p := startProxy(l, l.DNS.Addr.String())
	t.Setenv("GIT_SSL_CAINFO", p.caFile)
	for _, scheme := range []string{"http", "https"} {
		run(t, "git", "-c", "http.proxy=http://"+p.addr, "clone", "-q", scheme+"://git.test/repo", dir+"/"+scheme)
		labtest.Contains(t, run(t, "git", "-C", dir+"/"+scheme, "log"), "the one commit")
	}
}

// interceptedHealth is a gRPC client of rpc.test that trusts only the interception CA.
func interceptedHealth(t *testing.T, p *proxy, caDir string) healthpb.HealthClient {
	trust, err := credentials.NewClientTLSFromFile(filepath.Join(caDir, "ca.pem"), "")
	labtest.Check(t, err)
	socks, err := xproxy.SOCKS5("tcp", p.addr, nil, nil)
	labtest.Check(t, err)
	conn, err := grpc.NewClient("passthrough:///rpc.test:443", grpc.WithTransportCredentials(trust),
		grpc.WithContextDialer(func(_ context.Context, address string) (net.Conn, error) { return socks.Dial("tcp", address) }))
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return healthpb.NewHealthClient(conn)
}

func TestInterceptedGRPCStream(t *testing.T) {
	l, caDir := labtest.New(t), t.TempDir()
	server, healthServer := grpc.NewServer(), health.NewServer()
	healthpb.RegisterHealthServer(server, healthServer)
	origin := l.Origin(&lab.Origin{Handler: server})
	l.Zone("rpc.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, l.ECH(origin))
	p := startProxy(l, l.DNS.Addr.String(), "--intercept", "rpc.test", "--intercept-ca", caDir)

	ctx, cancel := context.WithTimeout(t.Context(), labtest.Patience)
	defer cancel()
	client := interceptedHealth(t, p, caDir)

	stream, err := client.Watch(ctx, new(healthpb.HealthCheckRequest))
	labtest.Check(t, err)
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVING, healthpb.HealthCheckResponse_NOT_SERVING} {
		healthServer.SetServingStatus("", want)
		update, err := stream.Recv()
		labtest.Check(t, err)
		labtest.Equal(t, "update", update.GetStatus(), want)
	}
	_, err = client.Check(ctx, &healthpb.HealthCheckRequest{Service: "unknown"})
	labtest.Equal(t, "status", status.Code(err), codes.NotFound)
	p.await(`"door":"intercept".*"ech":"accepted"`)
}

// A real gRPC server refuses a call with one HEADERS frame that also ends the stream, and its clients insist on that.
func TestInterceptedGRPCRefusal(t *testing.T) {
	l, caDir := labtest.New(t), t.TempDir()
	cert, err := l.CA.Issue("rpc.test")
	labtest.Check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	server := grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(cert)))
	go server.Serve(listener)
	defer server.Stop()
	l.Zone("rpc.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", listener.Addr().(*net.TCPAddr).Port)
	client := interceptedHealth(t, startProxy(l, l.DNS.Addr.String(), "--intercept", "rpc.test", "--intercept-ca", caDir), caDir)
	_, err = client.Check(t.Context(), new(healthpb.HealthCheckRequest))
	labtest.Equal(t, fmt.Sprint(err), status.Code(err), codes.Unimplemented)
}
